package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

const encodingVersion = 1

var errMalformed = errors.New("malformed entry encoding")

// ErrMisjudged is DecodeEntry's error for a sound encoding of a response that must not be used.
var ErrMisjudged = errors.New("an earlier release stored it without seeing a field that has a space before its colon")

// AppendEntryFront appends the encoding that disk and peer transfer share, but for its end,
// which is the body as it is. Times are written relative to base: a sender passes Now().
func AppendEntryFront(dst []byte, e *Entry, base Time) []byte {
	return appendHead(appendLabel(dst, e, base), e, base)
}

// label is the start of an encoding: enough to index and to purge an entry.
type label struct {
	Key
	tags  Tags
	began Time
}

func appendLabel(dst []byte, e *Entry, base Time) []byte {
	dst = append(dst, encodingVersion)
	dst = appendString(appendString(dst, e.Name), e.Variant)
	dst = appendString(binary.AppendVarint(dst, int64(e.Slice)), string(e.Tags))
	return binary.AppendVarint(dst, int64(e.FetchBegan-base))
}

// appendHead appends what lies between the label and the body's bytes.
func appendHead(dst []byte, e *Entry, base Time) []byte {
	for _, n := range [...]int64{
		int64(e.state.Load() & stateSoftPurged), int64(e.Status), int64(e.Flags),
		int64(e.Birth - base), int64(e.FreshUntil - base),
		int64(e.StaleWhileRevalidate), int64(e.StaleIfError), e.TotalSize, int64(e.Cost),
	} {
		dst = binary.AppendVarint(dst, n)
	}
	return binary.AppendUvarint(appendString(dst, asString(e.Head)), uint64(e.Size()))
}

func appendString(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// A diskLabel has also what the index needs. Version 1 has none of that.
type diskLabel struct {
	label
	tracked, detached bool
	size              int64 // of the body
	page              uint64
}

const labelTracked, labelDetached = 1, 2

func (l diskLabel) address() address { return l.Key.address(nameID(l.Name)) }

func appendDiskLabel(dst []byte, e *Entry, page uint64, detached bool) []byte {
	var flags int64
	if e.is(stateTracked) {
		flags |= labelTracked
	}
	if detached {
		flags |= labelDetached
	}
	return appendFixed(binary.AppendVarint(binary.AppendVarint(appendLabel(dst, e, 0), flags), e.Size()), page)
}

// decodeDiskLabel returns a label that points into b.
func decodeDiskLabel(b []byte) (l diskLabel, err error) {
	r := reader{rest: b}
	if l.label, err = r.label(); err != nil || len(r.rest) == 0 {
		return l, err
	}
	flags := r.int()
	if l.size = r.upTo(math.MaxInt32); len(r.rest) != 8 {
		return l, errMalformed
	}
	l.tracked, l.detached, l.page = flags&labelTracked != 0, flags&labelDetached != 0, fixed(r.rest, 0)
	return l, nil
}

// decodeRecord returns an entry that points into the record's buffer, and its page.
func decodeRecord(record disk.Loaded, old bool) (*Entry, uint64, error) {
	l, err := decodeDiskLabel(record.Label)
	if err != nil {
		return nil, 0, err
	}
	r := reader{rest: record.Head}
	e := r.entry(l.label, 0)
	if old {
		err = r.endEntry(e)
	} else if e.Body = record.Body; r.failed {
		err = errMalformed
	}
	if record.Mark == disk.Soft {
		e.state.Or(stateSoftPurged)
	}
	e.id, e.buffer = nameID(e.Name), record.Buffer
	e.extent.Store(record.Extent)
	return e, l.page, err
}

// DecodeEntry reads one whole encoding into a draft for PutCopy. The draft
// points into b, which must not change afterwards. A receiver passes as base the
// time at which it asked: delay on the way then makes a copy look older than it
// is, never younger.
func DecodeEntry(b []byte, base Time) (*Entry, error) {
	r := reader{rest: b}
	l, err := r.label()
	if err != nil {
		return nil, err
	}
	e := r.entry(l, base)
	if err := r.endEntry(e); err != nil {
		return nil, err
	}
	return e, nil
}

// DecodeBuffer is DecodeEntry for an encoding in a buffer, of which only the draft's body stays there. The caller
// keeps its reference to the buffer, and is given one to the draft.
func DecodeBuffer(buffer *arena.Buffer, base Time) (*Entry, error) {
	e, err := DecodeEntry(buffer.Bytes(), base)
	if err == nil {
		e.buffer = buffer
		e.Retain()
		e.detach()
	}
	return e, err
}

// entry reads what appendHead wrote, but for the body's size.
func (r *reader) entry(l label, base Time) *Entry {
	e := &Entry{Key: l.Key, Tags: l.tags}
	e.state.Store(uint32(r.upTo(int64(stateSoftPurged))))
	e.Status = uint16(r.upTo(math.MaxUint16))
	e.Flags = uint32(r.upTo(math.MaxUint32))
	e.FetchBegan, e.Birth, e.FreshUntil = base+l.began, base+Time(r.int()), base+Time(r.int())
	e.StaleWhileRevalidate, e.StaleIfError = time.Duration(r.int()), time.Duration(r.int())
	e.TotalSize, e.Cost = r.int(), time.Duration(r.int())
	e.Head = r.bytes()
	return e
}

// endEntry reads the body of an encoding that may be an earlier release's.
func (r *reader) endEntry(e *Entry) error {
	if e.Body = r.bytes(); r.failed || len(r.rest) > 0 {
		return errMalformed
	}
	var usable bool
	if e.Head, usable = e.Head.Mended(); !usable {
		return ErrMisjudged
	}
	e.takeOverlookedTags()
	return nil
}

// reader consumes varints and counted bytes. After a failure it returns zeros.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) fail() { r.rest, r.failed = nil, true }

func (r *reader) label() (l label, err error) {
	if len(r.rest) == 0 {
		return l, errMalformed
	}
	if version := r.rest[0]; version != encodingVersion {
		return l, fmt.Errorf("entry encoding has version %d; this build reads version %d", version, encodingVersion)
	}
	r.rest = r.rest[1:]
	l.Name, l.Variant, l.Slice = asString(r.bytes()), asString(r.bytes()), uint32(r.upTo(math.MaxUint32))
	l.tags, l.began = Tags(asString(r.bytes())), Time(r.int())
	if r.failed {
		return label{}, errMalformed
	}
	return l, nil
}

func (r *reader) int() int64 {
	v, n := binary.Varint(r.rest)
	if n <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *reader) upTo(limit int64) int64 {
	v := r.int()
	if v < 0 || v > limit {
		r.fail()
		return 0
	}
	return v
}

func (r *reader) bytes() []byte {
	size, n := binary.Uvarint(r.rest)
	if n <= 0 || size > uint64(len(r.rest)-n) {
		r.fail()
		return nil
	}
	end := n + int(size)
	b := r.rest[n:end:end]
	r.rest = r.rest[end:]
	return b
}
