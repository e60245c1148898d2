package disk

import (
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

const (
	// readLanes bounds the reads that wait for one device.
	readLanes = 128
	// Patience is how long a request waits for a device, and briefPatience for the kernel's cache.
	Patience, briefPatience = time.Second, 50 * time.Millisecond
	// stallPause is how long other reads do not try after one has been given up, unless that ends sooner.
	stallPause = 5 * time.Second
)

// Why a read has brought nothing, though the record may be sound.
var (
	ErrUncached = errors.New("the read would have to wait for the device")
	ErrStalled  = errors.New("the device does not answer")
)

// Wait says whether a read may wait for the device, or only take from the kernel's cache.
type Wait bool

// The two kinds of read.
const (
	MayWait Wait = true
	NoWait  Wait = false
)

type reads struct {
	lanes           chan struct{}
	spare           sync.Pool // of requests
	pausedTill      atomic.Pointer[time.Time]
	waited, stalled atomic.Int64
}

// Waits counts the reads that the kernel's cache could not answer.
func (l *Log) Waits() int64 { return l.reads.waited.Load() }

// Stalls counts the reads that were given up, or not tried.
func (l *Log) Stalls() int64 { return l.reads.stalled.Load() }

// Stalled reports whether a read has lately been given up, and none has ended since.
func (l *Log) Stalled() bool {
	till := l.reads.pausedTill.Load()
	return till != nil && time.Now().Before(*till)
}

// A request is one read. It is made on another goroutine, since nothing interrupts a read, and even one that asks only
// for the kernel's cache can wait: for the device's queue, or for a virus scanner.
type request struct {
	segment *Segment
	buffer  *arena.Buffer
	offset  int64
	wait    Wait

	waited   bool
	finished atomic.Bool
	done     chan error
	timer    *time.Timer
}

// read returns size bytes from an offset, in a new buffer, and whether the device was asked for them.
func (s *Segment) read(offset, size int64, wait Wait) (_ *arena.Buffer, waited bool, err error) {
	reads := &s.log.reads
	q, _ := reads.spare.Get().(*request)
	if q == nil {
		q = &request{done: make(chan error, 1), timer: time.NewTimer(Patience)}
	}
	buffer := s.log.options.Alloc(int(size))
	q.segment, q.buffer, q.offset, q.wait, q.waited = s, buffer, offset, wait, false
	if err = ErrStalled; !s.log.Stalled() {
		err = q.await()
	}
	if !errors.Is(err, ErrStalled) { // Otherwise it may still be in use.
		waited = q.waited
		reads.spare.Put(q)
	}
	switch {
	case err == nil:
		return buffer, waited, nil
	case errors.Is(err, ErrStalled) && !bool(wait):
		err = ErrUncached
	case errors.Is(err, ErrStalled):
		reads.stalled.Add(1)
	case errors.Is(err, os.ErrClosed):
		err = ErrDead
	case errors.Is(err, io.EOF):
		err = ErrCorrupt
	}
	buffer.Release()
	return nil, false, err
}

func (q *request) await() error {
	reads, patience := &q.segment.log.reads, Patience
	if !q.wait {
		patience = briefPatience
	}
	q.finished.Store(false)
	q.timer.Reset(patience)
	defer q.timer.Stop()
	for lanes := reads.lanes; ; lanes = nil {
		select {
		case lanes <- struct{}{}:
			q.buffer.Retain()
			go q.run()
		case err := <-q.done:
			return err
		case now := <-q.timer.C:
			if q.wait {
				reads.pausedTill.Store(new(now.Add(stallPause)))
			}
			if q.finished.Load() { // It was the process that stood still, and no read would end the pause.
				reads.pausedTill.Store(nil)
				return <-q.done
			}
			return ErrStalled
		}
	}
}

func (q *request) run() {
	seg, reads := q.segment, &q.segment.log.reads
	var err error
	switch {
	case seg.log.options.Hook == nil && readCached(seg.file, q.buffer.Bytes(), q.offset):
	case !bool(q.wait):
		err = ErrUncached
	default:
		q.waited = true
		reads.waited.Add(1)
		if err = seg.log.hook(Read, seg.file); err == nil {
			_, err = seg.file.ReadAt(q.buffer.Bytes(), q.offset)
		}
	}
	if q.finished.Store(true); reads.pausedTill.Load() != nil {
		reads.pausedTill.Store(nil)
	}
	q.buffer.Release()
	<-reads.lanes
	q.done <- err
}

// readAhead has the kernel bring a range of the segment, behind the caller.
func (s *Segment) readAhead(offset, size int64) {
	select {
	case s.log.reads.lanes <- struct{}{}:
		go func() {
			adviseWillNeed(s.file, offset, size)
			<-s.log.reads.lanes
		}()
	default:
	}
}

// Loaded is a record that has been read. The caller must release Buffer, which the slices point into.
type Loaded struct {
	Mark        Mark
	Label, Head []byte
	// Extent is where the body is. It is nil for an empty body, and in version 1, where Head ends with the body.
	Extent *Extent
	// Body is nil unless the read has brought all of it.
	Body   []byte
	Buffer *arena.Buffer
}

// Read reads a record up to its body, and at least size bytes from its start, so that a small one takes one read.
func (s Spot) Read(size int64, wait Wait) (Loaded, error) {
	seg := s.Segment
	if seg == nil {
		return Loaded{}, ErrDead
	}
	left := seg.size.Load() - s.offset
	for size = min(size, left); headerSize <= size && size <= left; {
		buffer, waited, err := seg.read(s.offset, size, wait)
		if err != nil {
			return Loaded{}, err
		}
		p, parsedSize, err := parse(buffer.Bytes(), seg.old)
		if err == nil && parsedSize <= size {
			if waited && p.front != nil && word(p.front, runAfterWord) > 0 {
				before := int64(word(p.front, runBeforeWord))
				seg.readAhead(s.offset-before, before+int64(word(p.front, runAfterWord)))
			}
			return s.loaded(buffer, p, parsedSize)
		}
		if buffer.Release(); err != nil {
			return Loaded{}, err
		}
		size = parsedSize
	}
	return Loaded{}, ErrCorrupt
}

// loaded finds the body of a record whose front ends at the given size.
func (s Spot) loaded(buffer *arena.Buffer, p parsed, size int64) (_ Loaded, err error) {
	l := Loaded{Mark: p.mark, Label: p.label, Head: p.head, Buffer: buffer}
	if p.front != nil && word(p.front, bodySizeWord) > 0 {
		x := newExtent(s.Segment, s.offset+size, int64(word(p.front, bodySizeWord)), p.sums)
		if l.Extent = x; word(p.front, bodySegmentWord) != 0 {
			x.offset = int64(word(p.front, bodyOffsetWord))
			if x.segment = s.Segment.log.segment(word(p.front, bodySegmentWord)); x.segment == nil {
				err = ErrDead
			}
		} else if rest := buffer.Bytes()[size:]; int64(len(rest)) >= x.size {
			l.Body, size = rest[:x.size:x.size], size+x.size
			err = x.check(l.Body, 0)
		}
	}
	if err != nil {
		buffer.Release()
		return Loaded{}, err
	}
	buffer.Truncate(int(size))
	return l, nil
}

func (l *Log) segment(number uint32) *Segment {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.numbered[number]
}

// Label reads a record's label, whatever its mark, and waits for as long as that takes.
func (s Spot) Label() ([]byte, error) {
	h := make(header, headerSize)
	if _, err := s.Segment.file.ReadAt(h, s.offset); err != nil {
		return nil, err
	}
	label := make([]byte, min(h.labelSize(), maxLabel))
	if _, err := s.Segment.file.ReadAt(label, s.offset+headerSize); err != nil || !h.fits(label) {
		return nil, errors.Join(err, ErrCorrupt)
	}
	return label, nil
}

// ReadAhead has the kernel bring size bytes from the spot on, for a caller that can wait.
func (s Spot) ReadAhead(size int64) {
	const step = 1 << 20 // The kernel cuts a larger wish short.
	for done := int64(0); s.Segment != nil && done < size; done += step {
		adviseWillNeed(s.Segment.file, s.offset+done, min(step, size-done))
	}
}

// To returns how far another spot lies beyond this one, or -1 if it does not.
func (s Spot) To(other Spot) int64 {
	if s.Segment != other.Segment || other.offset < s.offset {
		return -1
	}
	return other.offset - s.offset
}
