package peer

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/wait"
)

// maxInterim bounds the 1xx responses that wait for their reader.
const maxInterim = 32

// A chunk is a recycled piece of a body, in a list.
type chunk struct {
	data []byte
	next *chunk
}

var chunks = sync.Pool{New: func() any { return &chunk{data: make([]byte, 0, maxFrameSize)} }}

// recycle returns the next chunk.
func (c *chunk) recycle() *chunk {
	next := c.next
	c.data, c.next = c.data[:0], nil
	chunks.Put(c)
	return next
}

type interimResponse struct {
	status int
	header http.Header
}

// Body is a holder's response body. It is for one reader, but anyone may close it.
type Body struct {
	ctx      context.Context
	link     *link
	id       uint32
	bodiless bool
	news     chan struct{}

	// The link's lock guards these.
	checks      int
	answered    bool
	interims    []interimResponse
	response    *http.Response
	missing     int64 // of the stated length; negative if there is none
	first, last *chunk
	trailer     http.Header
	err         error // io.EOF once the whole body has arrived

	// These are the reader's.
	taken      *chunk
	offset     int // in taken
	unreturned int // what the stream's window has lost
}

func (b *Body) onHeader(status int, header http.Header, endsStream bool) {
	b.answered = true
	switch {
	case b.response != nil && status == 0 && endsStream:
		b.trailer = header
	case b.response != nil, status < http.StatusContinue, status > 999, status < http.StatusOK && endsStream:
		b.link.cancel(b, errMalformed)
		return
	case status >= http.StatusOK:
		b.onResponse(status, header)
	case len(header[workingField]) > 0 || len(b.interims) == maxInterim:
		return
	default:
		b.interims = append(b.interims, interimResponse{status, header})
	}
	b.onData(nil, endsStream)
}

func (b *Body) onResponse(status int, header http.Header) {
	b.response = NewResponse(status, header, b.bodiless) //nolint:bodyclose // Its body is b.
	b.response.Body, b.missing = b, b.response.ContentLength
}

// NewResponse returns another edge's response, as yet without its body. That to a HEAD is bodiless.
func NewResponse(status int, header http.Header, bodiless bool) *http.Response {
	resp := &http.Response{StatusCode: status, Header: header, ContentLength: -1}
	if stated := header["Content-Length"]; len(stated) > 0 {
		if n, err := strconv.ParseUint(stated[0], 10, 63); err == nil {
			resp.ContentLength = int64(n)
		}
	}
	// Such a response may state the length of a body that it does not have.
	if bodiless || status == http.StatusNoContent || status == http.StatusNotModified {
		resp.ContentLength = 0
	}
	for name := range httpcache.Members(httpcache.Value(httpcache.Header(header), "Trailer")) {
		if resp.Trailer == nil {
			resp.Trailer = http.Header{}
		}
		resp.Trailer[http.CanonicalHeaderKey(name)] = nil
	}
	delete(header, "Trailer")
	return resp
}

func (b *Body) onData(data []byte, endsStream bool) {
	if b.response == nil && (len(data) > 0 || endsStream) || b.missing >= 0 && int64(len(data)) > b.missing {
		b.link.cancel(b, errMalformed)
		return
	}
	b.missing -= int64(len(data))
	for len(data) > 0 {
		if b.last == nil {
			b.first = chunks.Get().(*chunk)
			b.last = b.first
		} else if len(b.last.data) == maxFrameSize {
			b.last.next = chunks.Get().(*chunk)
			b.last = b.last.next
		}
		n := min(len(data), maxFrameSize-len(b.last.data))
		b.last.data, data = append(b.last.data, data[:n]...), data[n:]
	}
	switch {
	case endsStream && b.missing > 0:
		b.link.finish(b, io.ErrUnexpectedEOF)
	case endsStream:
		b.link.finish(b, io.EOF)
	default:
		wait.Signal(b.news)
	}
}

func (b *Body) awaitNews() error {
	select {
	case <-b.news:
		return nil
	case <-b.ctx.Done():
		return context.Cause(b.ctx)
	}
}

func (b *Body) awaitResponse(interim func(int, http.Header)) (*http.Response, error) {
	for {
		if err := b.awaitNews(); err != nil {
			return nil, err
		}
		b.link.mu.Lock()
		interims, response, err := b.interims, b.response, b.err
		b.interims = nil
		b.link.mu.Unlock()
		for _, i := range interims {
			interim(i.status, i.header)
		}
		if response != nil {
			return response, nil
		}
		if err != nil {
			return nil, err
		}
	}
}

// peek returns the next bytes, which last until discard. It calls beforeWait, if set, before it waits for them.
func (b *Body) peek(beforeWait func() error) ([]byte, error) {
	for b.taken == nil {
		err := b.take()
		if b.taken != nil {
			break
		}
		if err == nil && beforeWait != nil {
			err = beforeWait()
		}
		if err == nil {
			err = b.awaitNews()
		}
		if err != nil {
			return nil, err
		}
	}
	return b.taken.data[b.offset:], nil
}

// take makes what has arrived the reader's, and returns how the body has ended, if it has.
func (b *Body) take() error {
	b.link.mu.Lock()
	defer b.link.mu.Unlock()
	b.taken, b.first, b.last = b.first, nil, nil
	if b.trailer != nil && b.response.Trailer != nil {
		maps.Copy(b.response.Trailer, b.trailer)
	} else if b.trailer != nil {
		b.response.Trailer = b.trailer
	}
	return b.err
}

func (b *Body) discard(n int) {
	if b.offset += n; b.offset == len(b.taken.data) {
		b.taken, b.offset = b.taken.recycle(), 0
	}
	if b.unreturned += n; b.unreturned < streamWindow/2 {
		return
	}
	b.link.mu.Lock()
	defer b.link.mu.Unlock()
	if b.err == nil {
		_ = b.link.framer.WriteWindowUpdate(b.id, uint32(b.unreturned))
		wait.Signal(b.link.due)
	}
	b.unreturned = 0
}

func (b *Body) Read(p []byte) (int, error) {
	data, err := b.peek(nil)
	if err != nil {
		return 0, err
	}
	n := copy(p, data)
	b.discard(n)
	return n, nil
}

// CopyTo writes the rest of the body as it arrives, with no buffer in between.
func (b *Body) CopyTo(w fill.Writer) error {
	flush := w.Flush
	for {
		data, err := b.peek(flush)
		if err == io.EOF { //nolint:errorlint // an error that wraps EOF is a broken connection
			return nil
		}
		if err == nil {
			_, err = w.Write(data)
		}
		if err != nil {
			return err
		}
		b.discard(len(data))
	}
}

var errBodyClosed = errors.New("the body is closed")

// Close tells the holder to stop, unless it has finished.
func (b *Body) Close() error {
	b.link.mu.Lock()
	defer b.link.mu.Unlock()
	b.link.cancel(b, errBodyClosed)
	if b.first != nil {
		b.err = errBodyClosed // What is left must not be taken for the end.
	}
	for b.last = nil; b.first != nil; {
		b.first = b.first.recycle()
	}
	return nil
}
