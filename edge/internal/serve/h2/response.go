package h2

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// writeBuffer gathers a handler's small writes, so that they share a frame.
type writeBuffer [maxFrameSize / 4]byte

// sequel is what a handler does after some bytes of its response.
type sequel uint8

const (
	goesOn sequel = iota // they may wait for more to share their write
	pauses
	ends
)

var writeBuffers = sync.Pool{New: func() any { return new(writeBuffer) }}

// responseWriter is the http.ResponseWriter of one stream. Unlike net/http's,
// it guesses no Content-Type and adds no Content-Length.
type responseWriter struct {
	conn   *conn
	stream *stream
	isHead bool

	header   http.Header
	status   int   // 0 until the final status is written
	missing  int64 // of the Content-Length; negative if none was stated
	trailers []string
	buffer   *writeBuffer
	buffered int
}

func (w *responseWriter) Header() http.Header {
	if w.header == nil {
		w.header = make(http.Header)
	}
	return w.header
}

func (w *responseWriter) WriteHeader(status int) {
	if status < 100 || status > 999 {
		panic(fmt.Sprintf("invalid status code %d", status))
	}
	if w.status != 0 || status == http.StatusSwitchingProtocols {
		return
	}
	final := status >= http.StatusOK
	if final {
		w.settleHeader(status)
	}
	c, st := w.conn, w.stream
	c.mu.Lock()
	defer c.mu.Unlock()
	c.awaitRoom()
	if st.body != nil && (final || status == http.StatusContinue) {
		st.body.wantsContinue = false
	}
	// A gRPC client takes a status from the header only if that ends the stream.
	endsStream := final && (w.bodiless() || w.missing == 0 && w.header["Grpc-Status"] != nil)
	c.queueHeaders(st, status, w.header, endsStream)
	if !final || endsStream {
		c.flushTogether()
	}
}

func (w *responseWriter) settleHeader(status int) {
	header := w.Header()
	w.status, w.missing = status, -1
	if stated := header["Content-Length"]; len(stated) > 0 {
		if n, err := strconv.ParseUint(stated[0], 10, 63); err == nil {
			w.missing = int64(n)
		} else {
			delete(header, "Content-Length")
		}
	}
	if _, ok := header["Date"]; !ok {
		header["Date"] = []string{time.Now().UTC().Format(http.TimeFormat)}
	}
	if len(header["Trailer"]) > 0 {
		w.trailers = slices.Collect(declaredTrailers(header))
	}
}

func (w *responseWriter) bodiless() bool {
	return w.isHead || w.status == http.StatusNoContent || w.status == http.StatusNotModified
}

// queueHeaders frames a header block, or trailers if status is 0.
func (c *conn) queueHeaders(st *stream, status int, header http.Header, endsStream bool) {
	if st.closed {
		return
	}
	start := c.beginHeaders(st.id)
	if status != 0 {
		c.out.B = appendStatus(c.out.B, status)
	}
	for name, values := range header {
		if !sendable(name, status) {
			continue
		}
		for _, value := range values {
			if httpguts.ValidHeaderFieldValue(value) {
				c.out.B = c.encoder.appendField(c.out.B, name, strings.Trim(value, " \t"))
			}
		}
	}
	c.out.endHeaders(start, endsStream)
	if endsStream {
		c.responseEnded(st)
	}
}

func sendable(name string, status int) bool {
	if name == "Content-Length" {
		return status >= http.StatusOK && status != http.StatusNoContent
	}
	return !fastpath.ConnectionSpecific(name) && httpguts.ValidHeaderFieldName(name)
}

func (w *responseWriter) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.isHead:
		return len(p), nil
	case w.bodiless():
		return 0, http.ErrBodyNotAllowed
	case w.missing >= 0 && int64(len(p)) > w.missing:
		return 0, http.ErrContentLength
	case w.missing >= 0:
		w.missing -= int64(len(p))
	}
	direct := len(p) >= len(writeBuffer{}) || w.missing == 0
	if w.buffered > 0 && (direct || w.buffered+len(p) > len(writeBuffer{})) {
		if err := w.sendBuffered(goesOn); err != nil {
			return 0, err
		}
	}
	if direct {
		if err := w.send(p, goesOn); err != nil {
			return 0, err
		}
		return len(p), nil
	}
	if w.buffer == nil {
		w.buffer = writeBuffers.Get().(*writeBuffer)
	}
	w.buffered += copy(w.buffer[w.buffered:], p)
	return len(p), nil
}

// FlushError is what http.ResponseController's Flush calls.
func (w *responseWriter) FlushError() error {
	w.WriteHeader(http.StatusOK)
	return w.sendBuffered(pauses)
}

func (w *responseWriter) Flush() { _ = w.FlushError() }

// SetReadDeadline is what http.ResponseController's calls. Once the deadline
// has passed, the request's body cannot be read any more.
func (w *responseWriter) SetReadDeadline(deadline time.Time) error {
	if body := w.stream.body; body != nil {
		body.setDeadline(deadline)
	}
	return nil
}

// EnableFullDuplex has nothing to do: HTTP/2 always is.
func (w *responseWriter) EnableFullDuplex() error { return nil }

func (w *responseWriter) sendBuffered(then sequel) error {
	if w.buffer == nil {
		return w.send(nil, then)
	}
	defer w.releaseBuffer()
	return w.send(w.buffer[:w.buffered], then)
}

func (w *responseWriter) releaseBuffer() {
	if w.buffer != nil {
		writeBuffers.Put(w.buffer)
		w.buffer, w.buffered = nil, 0
	}
}

// send returns once p has been framed, which flow control may delay.
func (w *responseWriter) send(p []byte, then sequel) error {
	c, st, endsStream := w.conn, w.stream, then == ends
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case st.closed:
		return st.err
	case len(p) > 0:
		c.setPending(st, p, endsStream)
		c.fillBatch()
	case endsStream:
		c.out.addFrame(http2.FrameData, http2.FlagDataEndStream, st.id, nil)
		c.responseEnded(st)
	}
	if then != goesOn || len(st.pending) > 0 || len(c.out.B) >= batchSize {
		c.flushTogether()
	}
	for len(st.pending) > 0 {
		st.changed.Wait()
	}
	return st.err
}

// finish ends the stream after the handler has returned or panicked.
func (w *responseWriter) finish(returned bool) {
	var trailers http.Header
	if returned {
		w.WriteHeader(http.StatusOK)
		trailers = w.trailerFields()
		then := goesOn
		if w.missing <= 0 && trailers == nil {
			then = ends
		}
		_ = w.sendBuffered(then)
	}
	w.releaseBuffer()

	c, st := w.conn, w.stream
	c.mu.Lock()
	defer c.mu.Unlock()
	if returned && w.missing <= 0 {
		c.queueHeaders(st, 0, trailers, true)
	}
	if !st.closed {
		c.reset(st.id, http2.ErrCodeInternal) // never a short success
	}
	if st.body != nil {
		st.body.discard(http.ErrBodyReadAfterClose)
	}
	c.handlers--
	c.flush()
}

// trailerFields collects trailers in both of net/http's ways, or returns nil.
func (w *responseWriter) trailerFields() (trailers http.Header) {
	for key, values := range w.header {
		name, prefixed := strings.CutPrefix(key, http.TrailerPrefix)
		if len(values) == 0 || !prefixed && !slices.Contains(w.trailers, name) || !httpguts.ValidTrailerHeader(name) {
			continue
		}
		if trailers == nil {
			trailers = make(http.Header)
		}
		trailers[http.CanonicalHeaderKey(name)] = values
	}
	return trailers
}
