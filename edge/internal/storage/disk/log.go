package disk

import (
	"cmp"
	"errors"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

const (
	// A limit is shared by ringSegments segments, or by up to manySegments of usualSegment, unless that would make
	// them too small or too large. Space is reclaimed a segment at a time.
	ringSegments, manySegments = 128, 4096
	minSegment, usualSegment   = 64 << 10, 64 << 20
	maxSegment                 = 1 << 30
	// spareSegments bounds the short segments that restarts leave, each an open file.
	spareSegments = 512
	// MaxLimit is the most that one log uses.
	MaxLimit = (slotCount - 2*spareSegments) * maxSegment

	// lastReads is how long the readers of a segment may keep its space after it has been reclaimed.
	lastReads = time.Minute
)

// Options set up a Log.
type Options struct {
	// Limit is the most that its files should take.
	Limit int64
	// Alloc returns a buffer to read into.
	Alloc func(size int) *arena.Buffer
	// Steps counts the opens, writes and syncs, of which one call may have thousands.
	Steps *atomic.Int64
	Hook  Hook
}

// Segment is one file of records.
type Segment struct {
	log    *Log
	number uint32
	slot   int
	old    bool // of version 1
	file   *os.File
	// refs counts the log, while the segment is in it, and the extents that are being read.
	refs arena.Refs
	// retired is set before its files are deleted, and gone after.
	retired, gone atomic.Bool
	// size is that of its records, and labelled that of their labels' file.
	size, labelled atomic.Int64
	// checkpointed is the part of each that the loaded checkpoint covers.
	checkpointed cursor

	dirty   atomic.Bool
	failure atomic.Pointer[error] // of a mark or a sync
}

// A cursor is a place in both files of a segment.
type cursor struct{ records, labels int64 }

func (s *Segment) release() {
	if s.refs.Add(-1) == 0 {
		go s.file.Close() // Freeing a deleted file's blocks waits for the device.
	}
}

func (s *Segment) labelsPath() string { return s.log.path(segmentName(s.number, labelsSuffix)) }

// Size is that of the segment's records.
func (s *Segment) Size() int64 { return s.size.Load() }

// Log is an open folder. Append, Postpone, Retire and Close must not overlap one another;
// its other methods may be called at any time before Close.
type Log struct {
	options     Options
	folder      *os.File
	segmentSize int64
	slots       slots
	reads       reads

	used, indexSize atomic.Int64
	noted           seal

	active     *Segment // nil until the first Append: old segments are never extended
	labels     *os.File // the active segment's
	lastNumber uint32
	out        output

	mu       sync.Mutex
	ring     []*Segment // next to be reclaimed first
	numbered map[uint32]*Segment
	marks    []pendingMark
	newFiles bool

	marking, syncing sync.Mutex
}

// Open locks the folder, creating it if need be. Restore must come before any record is read or written.
func Open(dir string, options Options) (*Log, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, folderError(dir, err)
	}
	folder, err := os.Open(dir)
	if err != nil {
		return nil, folderError(dir, err)
	}
	if err := lock(folder); err != nil {
		folder.Close()
		return nil, folderError(dir, err)
	}
	options.Steps = cmp.Or(options.Steps, new(atomic.Int64))
	limit := options.Limit
	l := &Log{options: options, folder: folder, numbered: map[uint32]*Segment{}}
	l.segmentSize = min(max(min(limit/ringSegments, usualSegment), limit/manySegments, minSegment), maxSegment)
	l.reads.lanes = make(chan struct{}, readLanes)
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
	for _, name := range names {
		for _, suffix := range [...]string{segmentSuffix, oldSegmentSuffix} {
			if n, ok := segmentNumber(name, suffix); ok && l.numbered[n] == nil {
				err = errors.Join(err, l.openSegment(n, suffix))
			}
		}
	}
	for _, name := range names {
		if n, ok := segmentNumber(name, labelsSuffix); err == nil && (ok && l.numbered[n] == nil || name == indexFile+tempSuffix) {
			err = removeFile(l.path(name))
		}
	}
	return err
}

func (l *Log) openSegment(n uint32, suffix string) error {
	f, err := os.OpenFile(l.path(segmentName(n, suffix)), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	l.options.Steps.Add(1)
	seg := l.add(n, f)
	seg.old = suffix == oldSegmentSuffix
	info, err := f.Stat()
	if err != nil {
		return err
	}
	grown := cursor{records: min(info.Size(), math.MaxInt32)}
	if info, err := os.Stat(seg.labelsPath()); err == nil {
		grown.labels = info.Size()
	}
	// That makes it dirty, as it should be: a killed process may have left marks that are not yet durable.
	l.grow(seg, grown)
	return nil
}

func (l *Log) add(n uint32, f *os.File) *Segment {
	adviseRandom(f)
	seg := &Segment{log: l, number: n, file: f, slot: noSlot}
	seg.refs.Store(1)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ring, l.numbered[n], l.lastNumber, l.newFiles = append(l.ring, seg), seg, n, true
	return seg
}

func (l *Log) grow(seg *Segment, by cursor) {
	seg.size.Add(by.records)
	seg.labelled.Add(by.labels)
	l.used.Add(by.records + by.labels)
	seg.dirty.Store(true)
}

// Close releases the folder. It does not sync. Extents that are being read stay readable.
func (l *Log) Close() {
	l.Seal()
	for _, seg := range l.Segments() {
		seg.release()
	}
	l.folder.Close()
}

// Used is the size of the segments' files and the checkpoint.
func (l *Log) Used() int64 { return l.used.Load() + l.indexSize.Load() }

// SegmentSize is the size from which a segment is full.
func (l *Log) SegmentSize() int64 { return l.segmentSize }

// Cluttered reports whether there are too many segments, however small.
func (l *Log) Cluttered() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int64(len(l.ring)) > l.options.Limit/l.segmentSize+spareSegments
}

// Segments lists the segments, next to be reclaimed first.
func (l *Log) Segments() []*Segment {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.ring)
}

// Sealed is Segments up to the one that is being written, which it seals if that comes first.
func (l *Log) Sealed() []*Segment {
	ring := l.Segments()
	if i := slices.Index(ring, l.active); i > 0 {
		return ring[:i]
	}
	l.Seal()
	return ring
}

// Postpone makes a segment the last to be reclaimed.
func (l *Log) Postpone(seg *Segment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ring = append(slices.DeleteFunc(l.ring, func(s *Segment) bool { return s == seg }), seg)
}

// Retire deletes a segment, and then calls forget, which must forget all places in it. In that order, a record that
// the caller has forgotten cannot come back after a crash. Even with an error, the segment is out of the log.
func (l *Log) Retire(seg *Segment, forget func()) error {
	if seg.retired.Swap(true) {
		return nil
	}
	if seg == l.active {
		l.Seal()
	}
	err := errors.Join(removeFile(seg.file.Name()), removeFile(seg.labelsPath()), l.sync(l.folder))
	seg.gone.Store(true)
	forget()
	l.mu.Lock()
	l.ring = slices.DeleteFunc(l.ring, func(s *Segment) bool { return s == seg })
	delete(l.numbered, seg.number)
	l.mu.Unlock()
	l.slots.clear(seg)
	l.used.Add(-seg.size.Load() - seg.labelled.Load())
	if seg.refs.Add(-1) == 0 {
		seg.file.Close()
	} else {
		time.AfterFunc(lastReads, func() { seg.file.Close() })
	}
	return err
}
