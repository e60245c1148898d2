package disk

import (
	"errors"
	"os"
)

// ErrStray is part of Append's error when a failed write could not be undone:
// records may be on disk that the caller has no Place for.
var ErrStray = errors.New("a failed write could not be undone")

// copiedBody is the largest body that is gathered into one write with others.
const copiedBody = 64 << 10

// Append writes all of the records or none. They then survive the death of the
// process, and after the next Sync a power failure.
func (l *Log) Append(records []Record) ([]Place, error) {
	l.writeMarks() // an older record is marked before its successor exists
	if l.active == nil || l.active.size >= l.segmentSize {
		if err := l.startSegment(); err != nil {
			return nil, err
		}
	}
	seg := l.active
	places, end, err := l.write(seg, records)
	if err != nil {
		if undo := errors.Join(seg.file.Truncate(seg.size), l.labels.Truncate(seg.used-seg.size)); undo != nil {
			err = errors.Join(err, undo, ErrStray)
		}
		l.seal()
		return nil, err
	}
	l.grow(seg, end-seg.size, int64(len(l.labelled)))
	return places, nil
}

func (l *Log) write(seg *segment, records []Record) (places []Place, end int64, err error) {
	end = seg.size
	flush := func(b []byte) {
		if err == nil {
			_, err = seg.file.WriteAt(b, end)
			end += int64(len(b))
		}
	}
	places = make([]Place, len(records))
	l.buffer, l.labelled = l.buffer[:0], l.labelled[:0]
	for i, r := range records {
		start := len(l.labelled)
		l.labelled = appendLabelled(l.labelled, r)
		size := len(l.labelled) - start + len(r.Head) + len(r.Body)
		places[i] = Place{seg.number, uint32(end) + uint32(len(l.buffer)), uint32(size)}
		l.buffer = append(append(l.buffer, l.labelled[start:]...), r.Head...)
		if len(r.Body) <= copiedBody {
			l.buffer = append(l.buffer, r.Body...)
			continue
		}
		flush(l.buffer)
		flush(r.Body)
		l.buffer = l.buffer[:0]
	}
	if flush(l.buffer); err == nil {
		_, err = l.labels.Write(l.labelled)
	}
	return places, end, err
}

func (l *Log) startSegment() error {
	l.seal()
	l.lastNumber++
	const flags = os.O_RDWR | os.O_CREATE | os.O_TRUNC
	labels, err := os.OpenFile(l.path(segmentName(l.lastNumber, labelsSuffix)), flags, 0o600)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(l.path(segmentName(l.lastNumber, segmentSuffix)), flags, 0o600)
	if err != nil {
		labels.Close()
		return errors.Join(err, removeFile(labels.Name()))
	}
	l.active, l.labels = &segment{number: l.lastNumber, file: f}, labels
	l.mu.Lock()
	l.segments = append(l.segments, l.active)
	l.mu.Unlock()
	return l.folder.Sync()
}

// seal ends the active segment. Its labels file needs no sync: it is a shortcut only.
func (l *Log) seal() {
	if l.active != nil {
		l.labels.Close()
		l.active, l.labels = nil, nil
	}
}

// Ticket stands for the marks asked for so far.
type Ticket uint64

type pendingMark struct {
	place Place
	mark  Mark
}

func (m pendingMark) write(f *os.File) error {
	at := int64(m.place.Offset)
	if m.mark == Soft {
		// A walk lists dead records too, so the caller may not know that this is one.
		present := make([]byte, len(Live))
		if _, err := f.ReadAt(present, at); err != nil || Mark(present) != Live {
			return err
		}
	}
	_, err := f.WriteAt([]byte(m.mark), at)
	return err
}

// Mark asks for a record's mark to be changed, and does no I/O itself.
func (l *Log) Mark(p Place, m Mark) Ticket {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.marks = append(l.marks, pendingMark{p, m})
	l.tickets++
	return l.tickets
}

// Durable reports whether a Sync has covered the ticket.
func (l *Log) Durable(t Ticket) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return t <= l.synced
}

func (l *Log) writeMarks() {
	l.marking.Lock()
	defer l.marking.Unlock()
	l.mu.Lock()
	marks := l.marks
	l.marks = nil
	l.mu.Unlock()
	for _, m := range marks {
		seg := l.segment(m.place.Segment)
		if seg == nil {
			continue
		}
		if err := m.write(seg.file); err != nil {
			l.fail(seg, err)
		}
		// Not grow: only Append may write a segment's size, since it reads it unlocked.
		l.mu.Lock()
		seg.dirty = true
		l.mu.Unlock()
	}
}

func (l *Log) fail(seg *segment, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	seg.failure = err
}

// Sync makes all records and marks durable. Callers that queue up behind one
// Sync share the next. It returns the segments that may have lost a mark, and
// goes on failing until the caller has retired them.
func (l *Log) Sync() (failed []uint32, err error) {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	l.mu.RLock()
	tickets := l.tickets
	l.mu.RUnlock()
	l.writeMarks()
	var dirty []*segment
	l.mu.Lock()
	for _, seg := range l.segments {
		if seg.dirty {
			dirty, seg.dirty = append(dirty, seg), false
		}
	}
	l.mu.Unlock()
	for _, seg := range dirty {
		if err := seg.file.Sync(); err != nil {
			l.fail(seg, err) // if it was retired meanwhile, nobody will look
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, seg := range l.segments {
		if seg.failure != nil {
			failed, err = append(failed, seg.number), seg.failure
		}
	}
	if err == nil {
		l.synced = tickets
	}
	return failed, err
}
