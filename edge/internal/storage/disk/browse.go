package disk

import "slices"

// A Bookmark is where a reader of a log's labels goes on. Segments are taken by their numbers, so a record that is
// written again lies ahead of every bookmark. The zero value is the log's start.
type Bookmark struct {
	Segment         uint32
	Records, Labels int64
}

// Browse visits the records from a bookmark on, dead ones too, until visit returns false or their segment ends. It
// returns the bookmark after the last that it visited, or false if the log has no more. Like Walk, it waits for the device.
func (l *Log) Browse(from Bookmark, visit func(label []byte, p Place) bool) (next Bookmark, more bool) {
	later := slices.DeleteFunc(l.Segments(), func(s *Segment) bool { return s.number < from.Segment })
	if len(later) == 0 {
		return from, false
	}
	seg := slices.MinFunc(later, func(a, b *Segment) int { return int(int64(a.number) - int64(b.number)) })
	if next = from; seg.number != from.Segment {
		next = Bookmark{Segment: seg.number}
	}
	stopped := false
	w := &walker{segment: seg, offset: next.Records, end: seg.size.Load()}
	w.visit = func(label []byte, p Place, size int64) {
		next.Records, next.Labels = next.Records+size, next.Labels+headerSize+int64(len(label))
		if stopped = !visit(label, p); stopped {
			w.end = 0
		}
	}
	if w.run(next.Labels); stopped {
		return next, true
	}
	return Bookmark{Segment: seg.number + 1}, len(later) > 1
}
