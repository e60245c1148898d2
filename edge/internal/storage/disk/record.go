package disk

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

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

// ErrDead is the answer for a record that was marked Dead or has been reclaimed.
var ErrDead = errors.New("record is dead")

const (
	headerSize = 20
	maxLabel   = 1 << 20
	// PieceSize is how much of a body has one checksum.
	PieceSize = 64 << 10
)

// header is the mark, then four little-endian words: the label's size, the size
// of the rest, the front's checksum, and a checksum of those words and the label.
type header []byte

func (h header) labelSize() int64  { return int64(word(h, 1)) }
func (h header) restSize() int64   { return int64(word(h, 2)) }
func (h header) frontSum() uint32  { return word(h, 3) }
func (h header) recordSize() int64 { return headerSize + h.labelSize() + h.restSize() }

func (h header) sum(label []byte) uint32 {
	return crc32.Update(crc32.Checksum(h[4:16], castagnoli), castagnoli, label)
}

func (h header) fits(label []byte) bool { return word(h, 4) == h.sum(label) }

func (h header) mark() (Mark, error) {
	switch Mark(h[:len(Live)]) {
	case Live:
		return Live, nil
	case Soft:
		return Soft, nil
	case Dead:
		return Dead, ErrDead
	}
	return Dead, ErrCorrupt
}

// The words that begin a front.
const (
	frontSizeWord = iota
	runBeforeWord
	runAfterWord
	bodySizeWord
	bodySegmentWord
	bodyOffsetWord
	frontWords
)

func sumsSize(body int64) int64 { return 4 * ((body + PieceSize - 1) / PieceSize) }

// Record is what Append writes.
type Record struct {
	Label, Head []byte
	// The body is Body, or else a copy of Source. If Detached, the record only points to Source, which Log.Has.
	Body     []byte
	Source   *Extent
	Detached bool
	// Neighbours with the same Group, unless that is 0, are read together.
	Group uint64
}

func (r *Record) bodySize() int64 {
	if r.Source != nil {
		return r.Source.size
	}
	return int64(len(r.Body))
}

func (r *Record) frontSize() int64 { return 4*frontWords + sumsSize(r.bodySize()) + int64(len(r.Head)) }

// Size is what the record takes in its segment.
func (r *Record) Size() int64 {
	size := headerSize + int64(len(r.Label)) + r.frontSize()
	if !r.Detached {
		size += r.bodySize()
	}
	return (size + alignment - 1) / alignment * alignment
}

// A run is the bytes around a record's start that belong to its group.
type run struct{ before, after int64 }

// appendFront appends all of a record up to its body, and returns the body's checksums too.
func (r *Record) appendFront(dst []byte, around run) (_, sums []byte) {
	start := len(dst)
	dst = append(dst, Live...)
	dst = appendWords(dst, uint32(len(r.Label)), uint32(r.Size()-headerSize-int64(len(r.Label))), 0, 0)
	dst = append(dst, r.Label...)
	front := len(dst)
	dst = appendWords(dst, uint32(r.frontSize()), uint32(around.before), uint32(around.after), uint32(r.bodySize()))
	if r.Detached {
		dst = appendWords(dst, r.Source.segment.number, uint32(r.Source.offset))
	} else {
		dst = appendWords(dst, 0, 0)
	}
	if r.Source != nil {
		dst = append(dst, r.Source.sums...)
	} else {
		for rest := r.Body; len(rest) > 0; rest = rest[min(len(rest), PieceSize):] {
			dst = appendWords(dst, crc32.Checksum(rest[:min(len(rest), PieceSize)], castagnoli))
		}
	}
	dst = append(dst, r.Head...)
	h := header(dst[start:])
	binary.LittleEndian.PutUint32(h[12:], crc32.Checksum(dst[front:], castagnoli))
	binary.LittleEndian.PutUint32(h[16:], h.sum(r.Label))
	return dst, dst[front+4*frontWords : len(dst)-len(r.Head)]
}

// parsed is a record up to its body. In version 1, the head is followed by the body.
type parsed struct {
	mark              Mark
	label, sums, head []byte
	front             []byte // nil in version 1
}

// parse checks the start of a record. It returns the size of what it has parsed, or else of what it needs to go on.
func parse(b []byte, old bool) (p parsed, size int64, err error) {
	h := header(b)
	if len(b) < headerSize {
		return p, headerSize, nil
	}
	if p.mark, err = h.mark(); err != nil {
		return p, 0, err
	}
	labelEnd := headerSize + h.labelSize()
	if h.labelSize() > maxLabel {
		return p, 0, ErrCorrupt
	}
	if size = labelEnd + min(h.restSize(), 4); int64(len(b)) < size {
		return p, size, nil
	}
	if p.label = b[headerSize:labelEnd]; !h.fits(p.label) || !old && h.restSize() < 4*frontWords {
		return p, 0, ErrCorrupt
	}
	if size = h.recordSize(); !old {
		size = min(size, labelEnd+max(int64(word(b[labelEnd:], frontSizeWord)), 4*frontWords))
	}
	if int64(len(b)) < size {
		return p, size, nil
	}
	if p.head = b[labelEnd:size]; crc32.Checksum(p.head, castagnoli) != h.frontSum() {
		return p, 0, ErrCorrupt
	}
	if old {
		return p, size, nil
	}
	p.front = p.head
	sumsEnd := 4*frontWords + sumsSize(int64(word(p.front, bodySizeWord)))
	if sumsEnd > int64(len(p.front)) {
		return p, 0, ErrCorrupt
	}
	p.sums, p.head = p.front[4*frontWords:sumsEnd], p.front[sumsEnd:]
	return p, size, nil
}
