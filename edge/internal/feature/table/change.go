package table

import (
	"slices"
	"sort"

	"github.com/cespare/xxhash/v2"
)

// A change is the rows that a write returned, on their way to every copy of its table.
type change struct {
	variant string
	// base is a version that a copy had before the write was sent.
	base  uint64
	token uint64
	rows  []byte
	// deleted is set if the rows are gone. Otherwise they are as they now stand.
	deleted bool
	// A write that assigns to the key may move a row, unless it found the row by that key. matchedOn is the columns
	// by which an upsert found its rows. Both are empty for a write that cannot move one.
	assigned, matchedOn []string
}

// lineage tells, without a clock, which writes a later one is known to follow.
//
// A version is the load's number with the token of each applied change XORed in, so it names a set of changes, in
// whichever order an edge applied them. Those in a change's base had ended before its write was sent. Any other
// that the copy has applied since may have committed before or after it, which matters only if they share a row.
type lineage struct {
	load, version uint64
	// history has, for each row of the latest changes, the version before the change and a hash of the row's key.
	history []byte
}

const (
	historyRecord = 16
	maxHistory    = 512 * historyRecord
	// A change of more rows than maxTracked is recorded as one of everyRow.
	maxTracked = 64
	everyRow   = 0
	noRow      = 1
)

// inDoubt reports whether a change of the given rows might have committed before one that has been applied.
func (l *lineage) inDoubt(base uint64, rows []uint64) bool {
	if base == l.version {
		return false
	}
	found := false
	for record := range slices.Chunk(l.history, historyRecord) {
		found = found || byteOrder.Uint64(record) == base
		row := byteOrder.Uint64(record[8:])
		if found && row != noRow && (row == everyRow || slices.Contains(rows, row)) {
			return true
		}
	}
	return !found
}

func (l lineage) after(token uint64, rows []uint64) lineage {
	switch {
	case len(rows) == 0:
		rows = []uint64{noRow}
	case len(rows) > maxTracked:
		rows = []uint64{everyRow}
	}
	history := slices.Clone(l.history)
	for _, row := range rows {
		history = byteOrder.AppendUint64(byteOrder.AppendUint64(history, l.version), row)
	}
	// A change is forgotten whole, or its other rows would seem untouched.
	for len(history) > maxHistory {
		for oldest := byteOrder.Uint64(history); len(history) > 0 && byteOrder.Uint64(history) == oldest; {
			history = history[historyRecord:]
		}
	}
	return lineage{load: l.load, version: l.version ^ token, history: history}
}

// keyHashes hashes each row's key. Equal keys have equal ranks, however they are written.
func (s *snapshot) keyHashes(key []int) []uint64 {
	hashes := make([]uint64, s.rows)
	var text []byte
	for row := range hashes {
		text = text[:0]
		for _, col := range key {
			if text = byteOrder.AppendUint64(text, uint64(s.columns[col].rank(row))); s.columns[col].kind == kindText {
				text = append(text, plain(s.cell(row, col))...)
			}
		}
		hashes[row] = max(xxhash.Sum64(text), noRow+1)
	}
	return hashes
}

// rowsOf returns a change's rows in the order of their key, with columns that s can take.
func (s *snapshot) rowsOf(c *change) (*snapshot, bool) {
	rows, ok := objects(c.rows)
	changed := s.emptied()
	for _, row := range rows {
		if changed.appendObject(row) != nil {
			return nil, false
		}
	}
	alike := s.rows == 0 || slices.EqualFunc(s.columns, changed.columns, func(a, b column) bool { return a.name == b.name && a.kind == b.kind })
	if !ok || !alike || slices.ContainsFunc(changed.columns, func(c column) bool { return c.key && !c.kind.comparable() }) {
		return nil, false
	}
	return changed.sortedByKey()
}

// mayMoveRows reports whether a change could have given a row a new key. It returns the new key only.
func (s *snapshot) mayMoveRows(c *change) bool {
	assignsKey, matchesKey := false, true
	for _, col := range s.columns {
		assignsKey = assignsKey || col.key && slices.Contains(c.assigned, col.name)
		matchesKey = matchesKey && col.key == slices.Contains(c.matchedOn, col.name)
	}
	return assignsKey && !matchesKey
}

// apply returns the table after a change, or nil if that is not certain.
func (s *snapshot) apply(c *change) *snapshot {
	changed, ok := s.rowsOf(c)
	if !ok || s.rowCap > 0 && changed.rows == s.rowCap { // Early versions of PostgREST cap a write's rows too.
		return nil
	}
	key, mayMove := changed.keyColumns(), s.mayMoveRows(c)
	hashes := changed.keyHashes(key)
	// A load that ran beside the write may have seen a moved row in both places.
	if s.inDoubt(c.base, hashes) || mayMove && c.base == s.load {
		return nil
	}
	next := changed.emptied()
	next.lineage = s.after(c.token, hashes)
	next.grow(s.rows+changed.rows, len(s.cells)+len(changed.cells))
	kept := 0
	for row := range changed.rows {
		at, found := sort.Find(s.rows, func(old int) int { return compareKeys(key, changed, row, s, old) })
		if mayMove && !found { // Since keys are unique, a row whose key was there before has not moved.
			return nil
		}
		next.appendRows(s, kept, at)
		if kept = at; found {
			kept++
		}
		if !c.deleted {
			next.appendRows(changed, row, row+1)
		}
	}
	next.appendRows(s, kept, s.rows)
	return next
}
