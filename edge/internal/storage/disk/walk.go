package disk

import (
	"bufio"
	"io"
	"math"
	"os"
	"slices"
	"sync"
)

// A Visitor is given a record's label, which is valid during the visit only, its place and its size.
type Visitor func(label []byte, p Place, size int64)

// Walk visits the segment's records in order, dead ones too. It reports false if damage ended it early.
func (s *Segment) Walk(visit Visitor) bool {
	size := s.size.Load()
	return s.walk(cursor{}, visit) >= size
}

// walk returns how far it has come.
func (s *Segment) walk(from cursor, visit Visitor) int64 {
	w := walker{segment: s, offset: from.records, end: s.size.Load(), visit: visit}
	return w.run(from.labels)
}

// run takes the labels from the given offset of their file.
func (w *walker) run(labelsOffset int64) int64 {
	s := w.segment
	if w.offset >= w.end || s.log.hook(Read, s.file) != nil {
		return w.offset
	}
	if labels, err := os.Open(s.labelsPath()); err == nil { // If it is lost, the segment tells the same.
		w.follow(io.NewSectionReader(labels, labelsOffset, math.MaxInt32), false)
		labels.Close()
	}
	if w.offset < w.end {
		w.follow(io.NewSectionReader(s.file, w.offset, w.end-w.offset), true)
	}
	return w.offset
}

// walker follows the records of a segment, through either of its two files.
type walker struct {
	segment     *Segment
	offset, end int64
	visit       Visitor
}

var walkBuffers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 64<<10) }}

// follow visits records until the first that is damaged or cut short. A labels
// file has each record's header and label; a segment has the rest as well.
func (w *walker) follow(from io.Reader, hasRest bool) {
	r := walkBuffers.Get().(*bufio.Reader)
	defer walkBuffers.Put(r)
	defer r.Reset(nil)
	r.Reset(from)
	h := make(header, headerSize)
	var label []byte
	for w.offset < w.end {
		if _, err := io.ReadFull(r, h); err != nil {
			return
		}
		size := h.recordSize()
		if h.labelSize() > maxLabel || size > w.end-w.offset || size%alignment != 0 && !w.segment.old {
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
		w.visit(label, w.segment.place(w.offset), size)
		w.offset += size
	}
}
