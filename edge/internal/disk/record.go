package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"slices"
)

// Record is what Append writes. Label, Head and Body are read back as one run
// of bytes; a walk over a segment reads the labels alone.
type Record struct{ Label, Head, Body []byte }

// Size is the record's share of the limit.
func (r Record) Size() int64 { return int64(2*(headerSize+len(r.Label)) + len(r.Head) + len(r.Body)) }

// Place says where a record is.
type Place struct{ Segment, Offset, Size uint32 }

// Mark is a record's first four bytes, the only ones ever overwritten. It is
// outside the checksums, but whatever is not Live or Soft reads as Dead: damage
// can lose a record and cannot bring one back.
type Mark string

// The marks.
const (
	Live Mark = "LIVE"
	Soft Mark = "soft"
	Dead Mark = "----"
)

// ErrDead is Read's answer for a record that was marked Dead or has been dropped.
var ErrDead = errors.New("record is dead")

const (
	headerSize = 20
	maxLabel   = 1 << 20
)

// header is the mark, then four little-endian words: the label's size, the size
// of the rest, the rest's checksum, and a checksum of those words and the label.
type header []byte

func (h header) labelSize() int64 { return int64(binary.LittleEndian.Uint32(h[4:])) }
func (h header) restSize() int64  { return int64(binary.LittleEndian.Uint32(h[8:])) }
func (h header) restSum() uint32  { return binary.LittleEndian.Uint32(h[12:]) }

func (h header) sum(label []byte) uint32 {
	return crc32.Update(crc32.Checksum(h[4:16], castagnoli), castagnoli, label)
}

func (h header) fits(label []byte) bool { return binary.LittleEndian.Uint32(h[16:]) == h.sum(label) }

// appendLabelled appends a record's header and label.
func appendLabelled(dst []byte, r Record) []byte {
	start := len(dst)
	dst = append(dst, Live...)
	dst = binary.LittleEndian.AppendUint32(dst, uint32(len(r.Label)))
	dst = binary.LittleEndian.AppendUint32(dst, uint32(len(r.Head)+len(r.Body)))
	dst = binary.LittleEndian.AppendUint32(dst, crc32.Update(crc32.Checksum(r.Head, castagnoli), castagnoli, r.Body))
	dst = binary.LittleEndian.AppendUint32(dst, header(dst[start:]).sum(r.Label))
	return append(dst, r.Label...)
}

// parseRecord checks a whole record and returns what follows its header.
func parseRecord(b []byte) ([]byte, Mark, error) {
	if len(b) < headerSize {
		return nil, Dead, ErrCorrupt
	}
	h, content := header(b), b[headerSize:]
	mark := Live
	switch Mark(b[:len(Live)]) {
	case Live:
	case Soft:
		mark = Soft
	case Dead:
		return nil, Dead, ErrDead
	default:
		return nil, Dead, ErrCorrupt
	}
	if h.labelSize()+h.restSize() != int64(len(content)) || !h.fits(content[:h.labelSize()]) ||
		h.restSum() != crc32.Checksum(content[h.labelSize():], castagnoli) {
		return nil, Dead, ErrCorrupt
	}
	return content, mark, nil
}

// walker follows the records of a segment, through either of its two files.
type walker struct {
	segment     uint32
	offset, end int64
	visit       func(label []byte, p Place)
}

// follow visits records until the first that is damaged or cut short. A labels
// file has each record's header and label; a segment has the rest as well.
func (w *walker) follow(from io.Reader, hasRest bool) {
	r := bufio.NewReaderSize(from, 128<<10)
	h := make(header, headerSize)
	var label []byte
	for w.offset < w.end {
		if _, err := io.ReadFull(r, h); err != nil {
			return
		}
		size := headerSize + h.labelSize() + h.restSize()
		if h.labelSize() > maxLabel || size > w.end-w.offset {
			return
		}
		label = slices.Grow(label[:0], int(h.labelSize()))[:h.labelSize()]
		if _, err := io.ReadFull(r, label); err != nil || !h.fits(label) {
			return
		}
		if hasRest {
			if _, err := r.Discard(int(h.restSize())); err != nil {
				return
			}
		}
		w.visit(label, Place{w.segment, uint32(w.offset), uint32(size)})
		w.offset += size
	}
}
