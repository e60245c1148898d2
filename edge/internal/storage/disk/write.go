package disk

import (
	"errors"
	"os"
)

// ErrStray is part of Append's error when a failed write could not be undone:
// records may be in the last segment that the caller has no Place for.
var ErrStray = errors.New("a failed write could not be undone")

const (
	// outputSize is how much is gathered for one write. A body of more than a quarter of it is written by itself.
	outputSize = 256 << 10
	// maxRun bounds what one read brings along, in each direction.
	maxRun = 512 << 10
)

// BatchSize is how much one Append should write, unless it is a single record.
func (l *Log) BatchSize() int64 { return min(l.segmentSize/2, 4<<20) }

// Takes reports whether a record with a body of this size is small enough for the log.
func (l *Log) Takes(label, body int64) bool {
	return label <= maxLabel && body <= min(l.options.Limit/4, maxSegment-8<<20)
}

// Written is where a record and its body have gone. Extent is nil for an empty body.
type Written struct {
	Place  Place
	Extent *Extent
}

// Append writes all of the records or none. They then survive the death of the
// process, and after the next Sync a power failure.
func (l *Log) Append(records []Record) ([]Written, error) {
	l.writeMarks() // an older record is marked before its successor exists
	if l.active == nil || l.active.size.Load() >= l.segmentSize {
		if err := l.startSegment(); err != nil {
			return nil, err
		}
	}
	seg, out := l.active, &l.out
	*out = output{segment: seg, at: seg.size.Load(), gathered: out.gathered[:0], labels: out.labels[:0]}
	written := make([]Written, len(records))
	for i, around := range runsOf(records) {
		written[i] = out.add(&records[i], around)
	}
	if out.flush(); out.err == nil {
		out.err = l.writeAt(l.labels, out.labels, seg.labelled.Load())
	}
	if err := out.err; err != nil {
		if undo := errors.Join(seg.file.Truncate(seg.size.Load()), l.labels.Truncate(seg.labelled.Load())); undo != nil {
			err = errors.Join(err, undo, ErrStray)
		}
		seg.dirty.Store(true)
		l.Seal()
		return nil, err
	}
	l.grow(seg, cursor{out.at - seg.size.Load(), int64(len(out.labels))})
	return written, nil
}

func runsOf(records []Record) []run {
	runs := make([]run, len(records))
	together := func(i int) bool { return records[i].Group != 0 && records[i].Group == records[i-1].Group }
	for i := 1; i < len(records); i++ {
		if together(i) {
			runs[i].before = min(runs[i-1].before+records[i-1].Size(), maxRun)
		}
	}
	for i := len(records) - 1; i >= 0; i-- {
		if records[i].Group != 0 {
			runs[i].after = min(runs[i].after+records[i].Size(), maxRun)
		}
		if i > 0 && together(i) {
			runs[i-1].after = runs[i].after
		}
	}
	return runs
}

// output writes one batch. After an error it does nothing.
type output struct {
	segment  *Segment
	at       int64 // where the gathered bytes go
	gathered []byte
	labels   []byte
	err      error
}

func (o *output) end() int64 { return o.at + int64(len(o.gathered)) }

func (o *output) write(b []byte) {
	if o.err == nil && len(b) > 0 {
		o.err = o.segment.log.writeAt(o.segment.file, b, o.at)
	}
	o.at += int64(len(b))
}

func (o *output) flush() {
	o.write(o.gathered)
	o.gathered = o.gathered[:0]
}

func (o *output) add(r *Record, around run) Written {
	if o.gathered == nil {
		o.gathered = make([]byte, 0, outputSize)
	}
	if int64(len(o.gathered))+min(r.Size(), outputSize/2) > outputSize {
		o.flush()
	}
	start, from := o.end(), len(o.gathered)
	var sums []byte
	o.gathered, sums = r.appendFront(o.gathered, around)
	o.labels = append(o.labels, o.gathered[from:][:headerSize+len(r.Label)]...)
	w := Written{Place: o.segment.place(start), Extent: r.Source}
	if !r.Detached && r.bodySize() > 0 {
		w.Extent = newExtent(o.segment, o.end(), r.bodySize(), sums)
	}
	switch {
	case r.Detached:
	case r.Source != nil:
		o.copy(r.Source)
	case len(r.Body) <= outputSize/4:
		o.gathered = append(o.gathered, r.Body...)
	default:
		o.flush()
		o.write(r.Body)
	}
	o.gathered = append(o.gathered, make([]byte, start+r.Size()-o.end())...)
	return w
}

// copy checks nothing. The checksums are copied too, so what cannot be read here fails them later.
func (o *output) copy(source *Extent) {
	for done := int64(0); done < source.size; done += outputSize {
		o.flush()
		o.gathered = o.gathered[:min(source.size-done, outputSize)]
		n, _ := source.segment.file.ReadAt(o.gathered, source.offset+done)
		clear(o.gathered[n:])
	}
}

func (l *Log) startSegment() error {
	l.Seal()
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
	l.active, l.labels = l.add(l.lastNumber, f), labels
	if err := l.slots.assign(l.Segments()); err != nil {
		return errors.Join(err, l.Retire(l.active, func() {}))
	}
	return nil
}

// Seal ends the segment that is being written. Its labels file needs no sync: it is a shortcut only.
func (l *Log) Seal() {
	if l.active != nil {
		l.labels.Close()
		l.active, l.labels = nil, nil
	}
}
