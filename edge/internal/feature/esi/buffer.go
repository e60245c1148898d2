package esi

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// ErrNoMemory is for a body that the budget has no room for.
var ErrNoMemory = errors.New("buffers have taken half of memory")

// Buffer holds a body of up to MaxSize, and a byte to tell that there is more. It must be released.
type Buffer struct {
	Budget Budget
	bytes  []byte
	taken  int // by Read
}

// Bytes are good until Release.
func (b *Buffer) Bytes() []byte { return b.bytes }

// Release gives the memory back.
func (b *Buffer) Release() {
	if b.bytes != nil {
		b.Budget.Release(int64(cap(b.bytes)))
		b.bytes, b.taken = nil, 0
	}
}

// Close is Release, for a buffer that stands in for a response's body.
func (b *Buffer) Close() error {
	b.Release()
	return nil
}

// Read releases the buffer with its last bytes.
func (b *Buffer) Read(p []byte) (int, error) {
	if b.bytes == nil {
		return 0, io.EOF
	}
	n := copy(p, b.bytes[b.taken:])
	if b.taken += n; b.taken == len(b.bytes) {
		b.Release()
	}
	return n, nil
}

func (b *Buffer) grow(by int) error {
	size := len(b.bytes) + by
	if size <= cap(b.bytes) {
		return nil
	}
	if size > MaxSize+1 {
		return ErrTooLarge
	}
	if size = min(max(size, 2*cap(b.bytes)), MaxSize+1); !b.Budget.Reserve(int64(size - cap(b.bytes))) {
		return ErrNoMemory
	}
	b.bytes = append(make([]byte, 0, size), b.bytes...)
	return nil
}

// ReadFrom loses nothing that it has read, even if it fails.
func (b *Buffer) ReadFrom(r io.Reader) (int64, error) {
	err := b.grow(16 << 10)
	for err == nil {
		var n int
		n, err = r.Read(b.bytes[len(b.bytes):cap(b.bytes)])
		if b.bytes = b.bytes[:len(b.bytes)+n]; err == io.EOF { //nolint:errorlint // One that wraps EOF is a broken connection.
			return int64(len(b.bytes)), nil
		} else if err == nil {
			err = b.grow(1)
		}
	}
	return int64(len(b.bytes)), err
}

// Recorder is the http.ResponseWriter of a fragment.
type Recorder struct {
	Buffer
	header http.Header
	status int
	err    error
}

// Header implements http.ResponseWriter.
func (r *Recorder) Header() http.Header {
	if r.header == nil {
		r.header = http.Header{}
	}
	return r.header
}

// WriteHeader implements http.ResponseWriter.
func (r *Recorder) WriteHeader(status int) { r.status = status }

func (r *Recorder) Write(p []byte) (int, error) {
	if r.err = r.grow(len(p)); r.err != nil {
		return 0, r.err
	}
	r.bytes = append(r.bytes, p...)
	return len(p), nil
}

// Flush implements http.Flusher.
func (*Recorder) Flush() {}

// Err is why the recorder refused a write, if it did.
func (r *Recorder) Err() error { return r.err }

// Body returns what was recorded, if it is fit to include.
func (r *Recorder) Body() (Body, error) {
	if r.status/100 != 2 {
		return Body{}, fmt.Errorf("its status is %d", r.status)
	}
	return BodyOf(httpcache.Header(r.header), r.bytes), nil
}

// Held counts the fragments of a page that is being streamed against a budget. It must be released.
type Held struct {
	Budget Budget
	bytes  atomic.Int64
}

// Keep passes on the result of a fetch, if there is memory for it.
func (h *Held) Keep(d *Document, err error) (*Document, error) {
	if err != nil {
		return nil, err
	}
	if !h.Budget.Reserve(d.Footprint()) {
		return nil, ErrNoMemory
	}
	h.bytes.Add(d.Footprint())
	return d, nil
}

// Release gives the memory back.
func (h *Held) Release() { h.Budget.Release(h.bytes.Swap(0)) }
