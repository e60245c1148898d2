package disk

import (
	"cmp"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"sync"
)

const (
	// ringSegments is how many segments share the limit, unless that would make
	// them too small or too large. Space is reclaimed a segment at a time.
	ringSegments = 128
	minSegment   = 64 << 10
	maxSegment   = 1 << 30
	// spareSegments bounds the short segments that restarts leave, each an open file.
	spareSegments = 512
)

type segment struct {
	number  uint32
	file    *os.File
	size    int64 // of its records
	used    int64 // by both of its files
	dirty   bool
	failure error // of a mark or a sync
}

// Log is an open folder. Append, Retire and Close must not overlap one another;
// its other methods may be called at any time before Close.
type Log struct {
	folder      *os.File
	limit       int64
	segmentSize int64

	active     *segment // nil until the first Append: old segments are never extended
	labels     *os.File // the active segment's
	lastNumber uint32
	buffer     []byte
	labelled   []byte

	mu       sync.RWMutex
	segments []*segment // oldest first
	used     int64
	marks    []pendingMark
	tickets  Ticket

	marking sync.Mutex
	syncing sync.Mutex
	synced  Ticket // guarded by mu
}

// Open locks the folder, creating it if need be. The log's files will take at
// most limit bytes, once the caller has retired what Crowded asks for.
func Open(dir string, limit int64) (*Log, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, folderError(dir, err)
	}
	folder, err := lockFolder(dir)
	if err != nil {
		return nil, folderError(dir, err)
	}
	l := &Log{folder: folder, limit: limit, segmentSize: min(max(limit/ringSegments, minSegment), maxSegment, limit/4)}
	if err := l.openSegments(); err != nil {
		l.Close()
		return nil, folderError(dir, err)
	}
	return l, nil
}

func (l *Log) openSegments() error {
	names, err := l.adopt()
	if err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		if n, ok := segmentNumber(name, labelsSuffix); ok {
			if _, paired := slices.BinarySearch(names, segmentName(n, segmentSuffix)); !paired {
				err = removeFile(l.path(name))
			}
		} else if n, ok := segmentNumber(name, segmentSuffix); ok {
			err = l.openSegment(n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) openSegment(n uint32) error {
	f, err := os.OpenFile(l.path(segmentName(n, segmentSuffix)), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	// It is dirty because a killed process may have left marks that are not yet durable.
	seg := &segment{number: n, file: f, dirty: true}
	l.segments, l.lastNumber = append(l.segments, seg), n
	info, err := f.Stat()
	if err != nil {
		return err
	}
	seg.size, seg.used = min(info.Size(), math.MaxUint32), info.Size()
	if info, err := os.Stat(l.path(segmentName(n, labelsSuffix))); err == nil {
		seg.used += info.Size()
	}
	l.used += seg.used
	return nil
}

// Close releases the folder. It does not sync.
func (l *Log) Close() {
	l.seal()
	for _, seg := range l.segments {
		seg.file.Close()
	}
	l.folder.Close()
}

// Used is the size of the segments' files.
func (l *Log) Used() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.used
}

// BatchSize is how much one Append should write, unless it is a single record.
func (l *Log) BatchSize() int64 { return min(l.segmentSize/2, 1<<20) }

// Takes reports whether a record is small enough for the log.
func (l *Log) Takes(r Record) bool {
	return len(r.Label) <= maxLabel && r.Size() <= min(l.limit/4, maxSegment)
}

// Crowded reports whether a segment must be retired before n more bytes are appended.
func (l *Log) Crowded(n int64) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.segments) > 0 && (l.used+n > l.limit || int64(len(l.segments)) > l.limit/l.segmentSize+spareSegments)
}

// Aging reports whether p is in the oldest quarter of a log that is nearly full.
func (l *Log) Aging(p Place) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.segments) > 0 && l.used > l.limit/4*3 && p.Segment < l.segments[len(l.segments)/4].number
}

// Segments lists the segments' numbers, oldest first.
func (l *Log) Segments() []uint32 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	numbers := make([]uint32, len(l.segments))
	for i, seg := range l.segments {
		numbers[i] = seg.number
	}
	return numbers
}

// find needs mu.
func (l *Log) find(n uint32) *segment {
	i, ok := slices.BinarySearchFunc(l.segments, n, func(s *segment, n uint32) int { return cmp.Compare(s.number, n) })
	if !ok {
		return nil
	}
	return l.segments[i]
}

func (l *Log) segment(n uint32) *segment {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.find(n)
}

// Read returns a record's label, head and body in an allocation of their own.
func (l *Log) Read(p Place) ([]byte, Mark, error) {
	seg := l.segment(p.Segment)
	if seg == nil {
		return nil, Dead, ErrDead
	}
	b := make([]byte, p.Size)
	switch _, err := seg.file.ReadAt(b, int64(p.Offset)); {
	case errors.Is(err, os.ErrClosed):
		return nil, Dead, ErrDead
	case errors.Is(err, io.EOF):
		return nil, Dead, ErrCorrupt
	case err != nil:
		return nil, Dead, err
	}
	return parseRecord(b)
}

// Walk visits the records of a segment in order, dead ones too. The label is
// valid during the visit only. Walk reports false if damage ended it early.
func (l *Log) Walk(n uint32, visit func(label []byte, p Place)) bool {
	seg := l.segment(n)
	if seg == nil {
		return true
	}
	labels, _ := os.Open(l.path(segmentName(n, labelsSuffix))) // if it is lost, the segment tells the same
	return l.walk(seg, labels, visit)
}

// walk closes labels, which may be nil.
func (l *Log) walk(seg *segment, labels *os.File, visit func([]byte, Place)) bool {
	l.mu.RLock()
	w := walker{segment: seg.number, end: seg.size, visit: visit}
	l.mu.RUnlock()
	if labels != nil {
		w.follow(labels, false)
		labels.Close()
	}
	if w.offset < w.end {
		w.follow(io.NewSectionReader(seg.file, w.offset, w.end-w.offset), true)
	}
	return w.offset == w.end
}

// Recover walks every segment after Open, and cuts off what cannot be reached:
// a write torn by a crash, or what follows damage. A visit may retire
// earlier segments.
func (l *Log) Recover(visit func(label []byte, p Place)) error {
	for _, seg := range slices.Clone(l.segments) {
		var end int64
		whole := l.Walk(seg.number, func(label []byte, p Place) {
			end = int64(p.Offset) + int64(p.Size)
			visit(label, p)
		})
		if whole {
			continue
		}
		if err := seg.file.Truncate(end); err != nil {
			return err
		}
		l.grow(seg, end-seg.size, 0)
	}
	return nil
}

func (l *Log) grow(seg *segment, records, labels int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	seg.size += records
	seg.used += records + labels
	l.used += records + labels
	seg.dirty = true
}

// Retire deletes a segment and then visits its records. In that order, a record
// that the caller has forgotten cannot come back after a crash. It reports
// whether all were visited. Even with an error, the segment is out of the log.
func (l *Log) Retire(n uint32, visit func(label []byte, p Place)) (bool, error) {
	seg := l.segment(n)
	if seg == nil {
		return true, nil
	}
	if seg == l.active {
		l.seal()
	}
	labelsPath := l.path(segmentName(n, labelsSuffix))
	labels, _ := os.Open(labelsPath)
	err := errors.Join(removeFile(seg.file.Name()), removeFile(labelsPath), l.folder.Sync())
	whole := l.walk(seg, labels, visit)
	l.mu.Lock()
	l.segments = slices.DeleteFunc(l.segments, func(s *segment) bool { return s == seg })
	l.used -= seg.used
	l.mu.Unlock()
	seg.file.Close()
	return whole, err
}
