package fill

import (
	"io"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// A Body is a response's body, wherever that is: in memory, on disk, arriving, in slices or at a peer.
type Body interface {
	// WriteRange writes a span as its bytes become available. A negative length is all of an unknown size.
	// A body that is only passing through can be written once, and whole.
	WriteRange(w Writer, span httpcache.Span) error
}

// A Poller is a source that can read what has arrived without waiting for more.
type Poller interface{ ReadArrived(p []byte) int }

// Writer is where a reader's bytes go. It is flushed whenever the reader must wait for more.
type Writer interface {
	io.Writer
	Flush() error
}

const (
	// Each read is a write, and wakes whoever is next, so a long body gets a wide buffer. Only maxWide do at
	// once, since a slow client keeps its buffer.
	narrowBuffer, wideBuffer = 32 << 10, 128 << 10
	maxWide                  = 32
)

var (
	narrowBuffers = sync.Pool{New: func() any { return new(make([]byte, narrowBuffer)) }}
	wideBuffers   = sync.Pool{New: func() any { return new(make([]byte, wideBuffer)) }}
	wantingWide   atomic.Int32
)

// Relay writes a body to w as it arrives. Size, if not negative, spares the flush after the last byte.
func Relay(w Writer, body io.Reader, size int64) error {
	pool := &narrowBuffers
	if size > narrowBuffer {
		if wantingWide.Add(1) <= maxWide {
			pool = &wideBuffers
		}
		defer wantingWide.Add(-1)
	}
	buffer := pool.Get().(*[]byte)
	defer pool.Put(buffer)
	for {
		n, readErr := body.Read(*buffer)
		if n > 0 {
			size -= int64(n)
			_, err := w.Write((*buffer)[:n])
			if err == nil && size != 0 && readErr == nil {
				err = w.Flush()
			}
			if err != nil {
				return err
			}
		}
		if readErr == io.EOF { // An error that wraps EOF is a broken connection, not the end.
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}
