package h2

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"
)

// These windows bound the request bytes that wait for handlers to read them.
const (
	connReceiveWindow   = 1 << 20
	streamReceiveWindow = 512 << 10
	// minWindowUpdate is the least that is worth a frame.
	minWindowUpdate = 16 << 10
)

// inflow is a receive window.
type inflow struct {
	window int // what the client may still send
	freed  int // consumed, but not yet told to the client
}

func (f *inflow) take(n int) bool {
	f.window -= n
	return f.window >= 0
}

// free gives n bytes back to the window of stream id, or of the connection.
func (c *conn) free(f *inflow, id uint32, n int) {
	if f.freed += n; f.freed >= minWindowUpdate {
		c.out.addWords(http2.FrameWindowUpdate, id, uint32(f.freed))
		f.window += f.freed
		f.freed = 0
	}
}

// requestBody is an http.Request's Body. The connection's mutex guards it.
type requestBody struct {
	conn    *conn
	stream  *stream
	request *http.Request

	receive       inflow
	buffer        bytes.Buffer
	missing       int64 // of the Content-Length; negative if none was stated
	trailers      http.Header
	wantsContinue bool
	mayIdle       bool
	discarded     error // why, once nothing more can be read
	deadline      *time.Timer
	awaitedSince  time.Duration // while Read waits for the client
}

func (c *conn) onData(f *http2.DataFrame) error {
	id, size, data := f.StreamID, int(f.Length), f.Data()
	if c.isIdle(id) {
		return errProtocol
	}
	if !c.receive.take(size) {
		return errFlowControl
	}
	st := c.streams[id]
	if st == nil || st.requestEnded {
		c.free(&c.receive, 0, size)
		if st != nil || !c.ignores(id) {
			return streamError(id, http2.ErrCodeStreamClosed)
		}
		return c.flood.spend(1)
	}
	b := st.body
	if err := b.admit(size, len(data)); err != nil {
		c.free(&c.receive, 0, size)
		return err
	}
	if b.discarded != nil {
		c.free(&c.receive, 0, size)
	} else {
		b.buffer.Write(data)
		b.consumed(size - len(data)) // padding
		st.changed.Broadcast()
	}
	switch {
	case f.StreamEnded():
		return b.end()
	case len(data) == 0:
		return c.flood.spend(1)
	}
	c.flood.earn(creditPerData)
	return nil
}

// admit counts a DATA frame against the window and the Content-Length.
func (b *requestBody) admit(frameSize, dataSize int) error {
	if !b.receive.take(frameSize) {
		return streamError(b.stream.id, http2.ErrCodeFlowControl)
	}
	if b.missing >= 0 {
		if b.missing -= int64(dataSize); b.missing < 0 {
			return streamError(b.stream.id, http2.ErrCodeProtocol)
		}
	}
	return nil
}

func (b *requestBody) end() error {
	if b.missing > 0 {
		return streamError(b.stream.id, http2.ErrCodeProtocol)
	}
	b.stream.requestEnded = true
	b.stream.changed.Broadcast()
	return nil
}

func (b *requestBody) consumed(n int) {
	b.conn.free(&b.conn.receive, 0, n)
	if !b.stream.requestEnded && !b.stream.closed {
		b.conn.free(&b.receive, b.stream.id, n)
	}
}

// discard drops what has arrived and what will, for the sake of other streams.
func (b *requestBody) discard(reason error) {
	b.conn.free(&b.conn.receive, 0, b.buffer.Len())
	b.buffer, b.discarded = bytes.Buffer{}, cmp.Or(b.discarded, reason)
	if b.deadline != nil {
		b.deadline.Stop()
	}
	b.stream.changed.Broadcast()
}

func (b *requestBody) Read(p []byte) (int, error) {
	c, st := b.conn, b.stream
	c.mu.Lock()
	defer c.mu.Unlock()
	if b.wantsContinue && !st.closed {
		b.wantsContinue = false
		c.queueHeaders(st, http.StatusContinue, nil, false)
		c.flush()
	}
	for b.buffer.Len() == 0 && !st.requestEnded && b.discarded == nil {
		b.awaitedSince = cmp.Or(b.awaitedSince, c.server.now())
		st.changed.Wait()
	}
	b.awaitedSince = 0
	if b.discarded != nil {
		return 0, b.discarded
	}
	if b.buffer.Len() == 0 {
		b.deliverTrailers()
		return 0, io.EOF
	}
	n, _ := b.buffer.Read(p)
	b.consumed(n)
	c.flush()
	return n, nil
}

// deliverTrailers fills in the declared trailers on the reader's goroutine,
// as net/http does.
func (b *requestBody) deliverTrailers() {
	for name, values := range b.trailers {
		if _, declared := b.request.Trailer[name]; declared && httpguts.ValidTrailerHeader(name) {
			b.request.Trailer[name] = values
		}
	}
	b.trailers = nil
}

func (b *requestBody) setDeadline(deadline time.Time) {
	b.conn.mu.Lock()
	defer b.conn.mu.Unlock()
	if b.deadline != nil {
		b.deadline.Stop()
	}
	if !deadline.IsZero() {
		b.deadline = time.AfterFunc(time.Until(deadline), func() { b.giveUp(os.ErrDeadlineExceeded) })
	}
}

// AllowSilence lifts the stall timeout from the body.
func (b *requestBody) AllowSilence() {
	b.conn.mu.Lock()
	defer b.conn.mu.Unlock()
	b.mayIdle = true
}

func (b *requestBody) Close() error {
	b.giveUp(http.ErrBodyReadAfterClose)
	return nil
}

func (b *requestBody) giveUp(reason error) {
	b.conn.mu.Lock()
	defer b.conn.mu.Unlock()
	b.wantsContinue = false
	b.discard(reason)
	b.conn.flush()
}
