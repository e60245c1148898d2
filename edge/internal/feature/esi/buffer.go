package esi

import (
	"errors"
	"io"
	"net/http"
)

// errNoMemory is for a body that the budget has no room for.
var errNoMemory = errors.New("buffers have taken half of memory")

// buffer holds a body of up to MaxSize, and a byte to tell that there is more. It must be closed.
type buffer struct {
	room  *room
	bytes []byte
	taken int // by Read
}

// Close gives the memory back.
func (b *buffer) Close() error {
	if b.bytes != nil {
		b.room.release(int64(cap(b.bytes)))
		b.bytes, b.taken = nil, 0
	}
	return nil
}

// Read closes the buffer with its last bytes.
func (b *buffer) Read(p []byte) (int, error) {
	if b.bytes == nil {
		return 0, io.EOF
	}
	n := copy(p, b.bytes[b.taken:])
	if b.taken += n; b.taken == len(b.bytes) {
		b.Close()
	}
	return n, nil
}

func (b *buffer) grow(by int) error {
	size := len(b.bytes) + by
	if size <= cap(b.bytes) {
		return nil
	}
	if size > MaxSize+1 {
		return ErrTooLarge
	}
	if size = min(max(size, 2*cap(b.bytes)), MaxSize+1); !b.room.reserve(int64(size - cap(b.bytes))) {
		return errNoMemory
	}
	b.bytes = append(make([]byte, 0, size), b.bytes...)
	return nil
}

// ReadFrom loses nothing that it has read, even if it fails.
func (b *buffer) ReadFrom(r io.Reader) (int64, error) {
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

// recorder is the http.ResponseWriter of a fragment.
type recorder struct {
	buffer
	header http.Header
	status int
	err    error // why a write was refused
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(status int) { r.status = status }

func (r *recorder) Write(p []byte) (int, error) {
	if r.err = r.grow(len(p)); r.err != nil {
		return 0, r.err
	}
	r.bytes = append(r.bytes, p...)
	return len(p), nil
}

func (*recorder) Flush() {}
