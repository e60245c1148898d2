package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

const encodingVersion = 1

var errMalformed = errors.New("malformed entry encoding")

// AppendEntry appends the encoding that disk and peer transfer share. Times
// are written relative to base: a sender passes Now().
func AppendEntry(dst []byte, e *Entry, base Time) []byte {
	return append(appendFront(dst, e, base), e.Body...)
}

// appendFront appends all of the encoding but the body's bytes.
func appendFront(dst []byte, e *Entry, base Time) []byte {
	dst = append(dst, encodingVersion, byte(e.state.Load()&stateSoftPurged))
	for _, n := range [...]int64{
		int64(e.Slice), int64(e.Status), int64(e.Flags),
		int64(e.Birth - base), int64(e.FreshUntil - base), int64(e.FetchBegan - base),
		int64(e.StaleWhileRevalidate), int64(e.StaleIfError), e.TotalSize, int64(e.Cost),
	} {
		dst = binary.AppendVarint(dst, n)
	}
	for _, s := range [...]string{e.Name, e.Variant, string(e.Tags), asString(e.Head)} {
		dst = append(binary.AppendUvarint(dst, uint64(len(s))), s...)
	}
	return binary.AppendUvarint(dst, uint64(len(e.Body)))
}

// DecodeEntry reads one whole encoding into a draft for PutCopy. The draft
// points into b, which must not change afterwards and should be an allocation
// of its own. A receiver passes as base the time at which it asked: delay on the
// way then makes a copy look older than it is, never younger.
func DecodeEntry(b []byte, base Time) (*Entry, error) {
	if len(b) < 2 || uint32(b[1])&^stateSoftPurged != 0 {
		return nil, errMalformed
	}
	if b[0] != encodingVersion {
		return nil, fmt.Errorf("entry encoding has version %d; this build reads version %d", b[0], encodingVersion)
	}
	r := reader{rest: b[2:]}
	e := &Entry{}
	e.state.Store(uint32(b[1]))
	e.Slice = uint32(r.upTo(math.MaxUint32))
	e.Status = uint16(r.upTo(math.MaxUint16))
	e.Flags = uint32(r.upTo(math.MaxUint32))
	e.Birth, e.FreshUntil, e.FetchBegan = base+Time(r.int()), base+Time(r.int()), base+Time(r.int())
	e.StaleWhileRevalidate, e.StaleIfError = time.Duration(r.int()), time.Duration(r.int())
	e.TotalSize, e.Cost = r.int(), time.Duration(r.int())
	e.Name, e.Variant, e.Tags = asString(r.bytes()), asString(r.bytes()), Tags(asString(r.bytes()))
	e.Head, e.Body = r.bytes(), r.bytes()
	if r.failed || len(r.rest) > 0 {
		return nil, errMalformed
	}
	return e, nil
}

// reader consumes varints and counted bytes. After a failure it returns zeros.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) fail() { r.rest, r.failed = nil, true }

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
