package fill

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/stack"
	"github.com/covey-cdn/covey/internal/wait"
)

// ErrOutgrown ends the buffered part of a body of unknown length that proved too large to keep. See Outgrow.
var ErrOutgrown = errors.New("the body outgrew its buffer")

// firstBuffer is where the buffer for a body of unknown length starts.
const firstBuffer = 16 << 10

// Source is a body for a flight to read.
type Source struct {
	Body io.ReadCloser
	// Size is the body's length, or -1 if that is unknown. Limit then bounds the buffer.
	Size, Limit int64
	// Keep is given the complete body before any reader sees its last byte, so that a client's next request
	// finds it stored. It returns the entry that holds it.
	Keep func(body *arena.Buffer) *store.Entry
	// Ended, if set, is called once nobody can join the flight any more, and after Keep.
	Ended func()
}

// Stream publishes a result whose body follows, and reads that body in the background. If there is no memory
// for it, it returns false and does neither.
func (f *Flight) Stream(result Result, src Source) bool {
	capacity := src.Size
	if capacity < 0 {
		capacity = min(firstBuffer, src.Limit)
	}
	buffer := f.table.memory.Alloc(capacity)
	if buffer == nil {
		return false
	}
	f.mu.Lock()
	f.users, f.buffer = f.users+1, buffer
	f.mu.Unlock()
	result.Streaming = true
	f.result = result
	body := src.arrived(buffer.Bytes())
	if int64(len(body)) == src.Size { // An empty one has no last byte to hold back either.
		f.pump(src, body) // The headers wait for it, so that they share its write.
		close(f.published)
		return true
	}
	f.update(func() { f.body = body })
	close(f.published)
	go func() {
		stack.Grow()
		f.pump(src, body)
	}()
	return true
}

// arrived reads what of a short body can be had without waiting. That is usually all, which needs no goroutine.
func (src Source) arrived(room []byte) []byte {
	const short = 256 << 10
	if body, polls := src.Body.(Poller); polls && src.Size > 0 && src.Size <= short {
		return room[:body.ReadArrived(room)]
	}
	return room[:0]
}

// pump reads the body at the origin's pace. Bytes once published never change, so readers need no lock.
func (f *Flight) pump(src Source, body []byte) {
	var whole *store.Entry
	var err error
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%w: panic: %v\n%s", ErrAbandoned, p, debug.Stack())
		}
		if f.end(); src.Ended != nil {
			src.Ended()
		}
		outgrown := errors.Is(err, ErrOutgrown)
		if !outgrown {
			src.Body.Close()
		}
		f.update(func() {
			f.err, f.whole = err, whole
			if whole != nil {
				f.body = body
			} else if outgrown {
				f.rest = src.Body
			}
		})
		f.Leave()
	}()
	if body, err = f.read(src, body); errors.Is(err, io.EOF) {
		f.buffer.Truncate(len(body))
		whole = src.Keep(f.buffer)
	}
}

// read returns io.EOF once it has the whole body.
func (f *Flight) read(src Source, body []byte) ([]byte, error) {
	for int64(len(body)) != src.Size {
		if len(body) == cap(body) {
			if body = f.grow(body, min(2*int64(cap(body)), src.Limit)); len(body) == cap(body) {
				return body, ErrOutgrown
			}
		}
		n, err := src.Body.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		switch atEnd := errors.Is(err, io.EOF); {
		case int64(len(body)) == src.Size, atEnd && src.Size < 0:
			return body, io.EOF
		case atEnd:
			return body, io.ErrUnexpectedEOF
		case err != nil:
			return body, err
		}
		deserted := false
		f.update(func() { f.body, deserted = body, f.users == 1 })
		if deserted && src.Size < 0 && len(body) > firstBuffer {
			return body, ErrAbandoned // It may never end, and nobody is reading it.
		}
	}
	return body, io.EOF
}

// grow moves the body to a larger buffer, if there is memory for that.
func (f *Flight) grow(body []byte, size int64) []byte {
	if size <= int64(len(body)) {
		return body
	}
	if larger := f.table.memory.Alloc(size); larger != nil {
		defer f.buffer.Release()
		body = append(larger.Bytes()[:0], body...)
		f.update(func() { f.buffer, f.body = larger, body })
	}
	return body
}

func (f *Flight) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	if f.grown != nil {
		close(f.grown)
		f.grown = nil
	}
}

// A chunk is some of the body, and a reference to its buffer.
type chunk struct {
	bytes []byte
	*arena.Buffer
}

// after returns the body's bytes from an offset on. If there are none yet, it returns how the body ended, or
// else a channel that is closed when there is news.
func (f *Flight) after(offset int64) (chunk, <-chan struct{}, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case offset < int64(len(f.body)):
		f.buffer.Retain()
		return chunk{f.body[offset:], f.buffer}, nil, nil
	case f.err != nil:
		return chunk{}, nil, f.err
	case f.grown == nil:
		f.grown = make(chan struct{})
	}
	return chunk{}, f.grown, nil
}

// Copy writes length bytes of the body from an offset on, as they arrive. A negative length means all.
func (f *Flight) Copy(ctx context.Context, w Writer, offset, length int64) error {
	for length != 0 {
		next, news, err := f.after(offset)
		switch {
		case errors.Is(err, io.EOF) && length < 0:
			return nil
		case errors.Is(err, io.EOF):
			return io.ErrUnexpectedEOF
		case err != nil:
			return err
		case news != nil:
			if err = w.Flush(); err == nil {
				err = wait.On(ctx, news)
			}
		default:
			if length > 0 {
				next.bytes = next.bytes[:min(int64(len(next.bytes)), length)]
				length -= int64(len(next.bytes))
			}
			offset += int64(len(next.bytes))
			_, err = w.Write(next.bytes)
			next.Release()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Whole returns the entry with the complete body, or nil if it has not all arrived.
func (f *Flight) Whole() *store.Entry {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.whole
}

// WaitWhole blocks until the complete body has arrived.
func (f *Flight) WaitWhole(ctx context.Context) (*store.Entry, error) {
	for {
		_, news, err := f.after(1 << 62)
		if errors.Is(err, io.EOF) {
			return f.Whole(), nil
		}
		if err == nil {
			err = wait.On(ctx, news)
		}
		if err != nil {
			return nil, err
		}
	}
}

// Prefix identifies the part of a body that a client already has.
type Prefix struct {
	Length int64
	Sum    uint64 // xxhash; 0 if a strong validator identifies the bytes
}

// A Tally follows what has been taken of a body, in case the rest must come from elsewhere.
type Tally struct {
	length int64
	digest *xxhash.Digest // nil if a validator will do
}

// NewTally returns the tally for a response with these fields.
func NewTally(response httpcache.Fields) Tally {
	if httpcache.StrongValidator(response) != "" {
		return Tally{}
	}
	return Tally{digest: xxhash.New()}
}

// Add counts the next bytes.
func (t *Tally) Add(taken []byte) {
	if t.length += int64(len(taken)); t.digest != nil {
		_, _ = t.digest.Write(taken)
	}
}

// Length is the number of bytes so far.
func (t *Tally) Length() int64 { return t.length }

// Prefix identifies them.
func (t *Tally) Prefix() Prefix {
	if t.digest == nil {
		return Prefix{Length: t.length}
	}
	return Prefix{t.length, t.digest.Sum64()}
}

// Outgrow is for a reader that met ErrOutgrown. The first to call it gets the unread rest of the origin's body,
// and must close it. The others get nil, and must find a body that begins with the prefix for themselves.
func (f *Flight) Outgrow() (io.ReadCloser, Prefix) {
	read, _, _ := f.after(0)
	defer read.Release()
	return f.takeRest(), Prefix{int64(len(read.bytes)), xxhash.Sum64(read.bytes)}
}

func (f *Flight) takeRest() io.ReadCloser {
	f.mu.Lock()
	defer f.mu.Unlock()
	rest := f.rest
	f.rest = nil
	return rest
}

// Skip reads the prefix from the start of another copy of the body, and fails if that begins differently.
func (p Prefix) Skip(body io.Reader) error {
	digest := xxhash.New()
	if _, err := io.CopyN(digest, body, p.Length); err != nil {
		return err
	}
	if p.Sum != 0 && digest.Sum64() != p.Sum {
		return errors.New("the origin now sends different bytes")
	}
	return nil
}
