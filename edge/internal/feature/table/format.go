package table

import (
	"encoding/binary"
	"slices"
)

// formatVersion begins a stored snapshot and a change. One of another version counts as absent.
const formatVersion = 1

// writer and reader know two things: a number, as a uvarint, and bytes after their length.
type writer []byte

func (w *writer) number(numbers ...uint64) {
	for _, n := range numbers {
		*w = binary.AppendUvarint(*w, n)
	}
}

func (w *writer) flag(set bool) {
	if set {
		w.number(1)
	} else {
		w.number(0)
	}
}

func (w *writer) bytes(b []byte) {
	w.number(uint64(len(b)))
	*w = append(*w, b...)
}

func (w *writer) strings(list []string) {
	w.number(uint64(len(list)))
	for _, s := range list {
		w.bytes([]byte(s))
	}
}

type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.failed = true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// length reads how many things follow, each of a byte at least.
func (r *reader) length() int {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.failed = true
		return 0
	}
	return int(n)
}

func (r *reader) bytes() []byte {
	n := r.length()
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) strings() []string {
	list := make([]string, r.length())
	for i := range list {
		list[i] = string(r.bytes())
	}
	return list
}

func (s *snapshot) encode() []byte {
	var w writer
	w.number(formatVersion, s.load, s.version, uint64(s.rowCap), uint64(s.proven), uint64(s.maxSize), uint64(s.rows), uint64(len(s.columns)))
	w.bytes(s.history)
	for _, c := range s.columns {
		w.bytes(c.quoted)
		w.number(uint64(c.kind))
		w.flag(c.key)
		w.strings(c.labels)
	}
	w = slices.Grow(w, s.size()+binary.MaxVarintLen32*(len(s.columns)+2))
	for _, c := range s.columns {
		w.bytes(c.ranks)
	}
	w.bytes(s.ends)
	w.bytes(s.cells)
	return w
}

// decode returns a view of a stored snapshot, or nil. It does not read the rows.
func decode(stored []byte) *snapshot {
	r := reader{rest: stored}
	if r.number() != formatVersion {
		return nil
	}
	s := new(snapshot)
	s.load, s.version = r.number(), r.number()
	s.rowCap, s.proven, s.maxSize, s.rows = int(r.number()), int(r.number()), int(r.number()), r.length()
	s.columns, s.history = make([]column, r.length()), r.bytes()
	for col := range s.columns {
		c := column{quoted: r.bytes(), kind: kind(r.number()), key: r.number() == 1, labels: r.strings()}
		if len(c.quoted) < len(`""`) {
			return nil
		}
		c.name = string(plain(c.quoted))
		s.columns[col] = c
	}
	for col := range s.columns {
		if s.columns[col].ranks = r.bytes(); len(s.columns[col].ranks) != 8*s.rows {
			return nil
		}
	}
	s.ends, s.cells = r.bytes(), r.bytes()
	if cells := s.rows * len(s.columns); r.failed || len(s.ends) != 4*cells || s.start(cells) != len(s.cells) {
		return nil
	}
	return s
}

func (c *change) encode() []byte {
	var w writer
	w.number(formatVersion, c.base, c.token)
	w.bytes([]byte(c.variant))
	w.flag(c.deleted)
	w.strings(c.assigned)
	w.strings(c.matchedOn)
	w.bytes(c.rows)
	return w
}

func decodeChange(encoded []byte) *change {
	r := reader{rest: encoded}
	if r.number() != formatVersion {
		return nil
	}
	c := &change{
		base: r.number(), token: r.number(), variant: string(r.bytes()), deleted: r.number() == 1,
		assigned: r.strings(), matchedOn: r.strings(), rows: r.bytes(),
	}
	if r.failed {
		return nil
	}
	return c
}
