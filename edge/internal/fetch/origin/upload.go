package origin

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

const (
	// continueWait is how long a body is held back for the origin's 100 Continue.
	continueWait = time.Second
	// sendingGrace lets the sender of a body's last bytes get as far as saying so, if the response overtook it.
	sendingGrace = 50 * time.Millisecond
	// maxInline is far less than a socket takes without waiting.
	maxInline = 4 << 10
)

// ErrRequestBody marks a failure to read the client's body, for which the origin is not to blame.
var ErrRequestBody = errors.New("reading the request's body")

var errBodyUnwanted = errors.New("the origin answered without the body")

// requestBody is a client's body, which survives an attempt that read none of it. A nil one is no body.
type requestBody struct {
	source  io.Reader
	touched atomic.Bool
	err     atomic.Pointer[error]
}

func (b *requestBody) untouched() bool { return b == nil || !b.touched.Load() }
func (b *requestBody) failed() bool    { return b.failure() != nil }

func (b *requestBody) read(p []byte) (int, error) {
	n, err := b.source.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		failure := err
		b.err.Store(&failure)
	}
	return n, err
}

// inline returns the request with its body in memory, if that is small and has arrived, or else nil. Such a request
// goes in one write, and no answer can overtake it.
func (b *requestBody) inline(req *http.Request) (*http.Request, error) {
	source, tells := b.source.(interface{ Arrived() bool })
	if !tells || req.ContentLength <= 0 || req.ContentLength > maxInline || req.Header["Expect"] != nil || !source.Arrived() {
		return nil, nil
	}
	b.touched.Store(true)
	body := make([]byte, req.ContentLength+1) // The last read finds the end.
	for n := 0; ; {
		more, err := b.read(body[n:])
		if n += more; errors.Is(err, io.EOF) || n == len(body) {
			out := *req
			out.Body = io.NopCloser(bytes.NewReader(body[:n]))
			return &out, nil
		} else if err != nil {
			return nil, err
		}
	}
}

func (b *requestBody) failure() error {
	if b == nil || b.err.Load() == nil {
		return nil
	}
	return *b.err.Load()
}

// upload sends a request with a body while its response is awaited, since that may come first. Until the response,
// it sets the connection's read deadline: the origin is not late while the client is still sending.
// A nil one is a request without a body.
type upload struct {
	conn *conn
	body *requestBody
	// gate, if not nil, is closed when the body may go or never will. holding is the receiving side's own note.
	gate    chan struct{}
	holding bool
	ended   chan struct{}
	err     error

	mu                  sync.Mutex
	answered, abandoned bool
}

func startUpload(c *conn, req *http.Request, body *requestBody, timeout time.Duration) *upload {
	u := &upload{conn: c, body: body, ended: make(chan struct{})}
	out := *req
	out.Body = u
	var deadline time.Time
	if u.holding = httpcache.HasMember(httpcache.Value(httpcache.Header(req.Header), "Expect"), "100-continue"); u.holding {
		u.gate, deadline = make(chan struct{}), time.Now().Add(continueWait)
		if out.ContentLength <= 0 {
			out.TransferEncoding = chunked // Otherwise the header would wait for a look at the body.
		}
	}
	_ = c.sock.SetReadDeadline(deadline)
	go u.send(&out, timeout)
	return u
}

func (u *upload) send(req *http.Request, timeout time.Duration) {
	defer close(u.ended)
	u.err = req.Write(u.conn.out)
	// This also repeats the error of any earlier write to the connection, and without the wrapping.
	flushErr := u.conn.out.Flush()
	u.err = errors.Join(u.err, flushErr)
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case u.body.failed(), u.err != nil && flushErr == nil && !u.answered:
		u.conn.close()
	case u.answered:
	case errors.Is(flushErr, os.ErrDeadlineExceeded):
		_ = u.conn.sock.SetReadDeadline(time.Now())
	default:
		// A failed write is no verdict: the origin may have refused the body and hung up, and its refusal is there to read.
		_ = u.conn.sock.SetReadDeadline(time.Now().Add(timeout))
	}
}

func (u *upload) Read(p []byte) (int, error) {
	if u.gate != nil {
		<-u.gate
	}
	u.mu.Lock()
	abandoned := u.abandoned
	if !abandoned {
		u.body.touched.Store(true)
	}
	u.mu.Unlock()
	if abandoned {
		return 0, errBodyUnwanted
	}
	return u.body.read(p)
}

func (u *upload) Close() error { return nil }

// held reports whether the body waits for a 100 Continue.
func (u *upload) held() bool { return u != nil && u.holding }

func (u *upload) proceed() {
	if u.holding {
		u.holding = false
		_ = u.conn.sock.SetReadDeadline(time.Time{})
		close(u.gate)
	}
}

// answer notes the final response. A body that was still held follows only a success.
func (u *upload) answer(status int) {
	if u == nil {
		return
	}
	u.mu.Lock()
	u.answered, u.abandoned = true, u.holding && status >= http.StatusMultipleChoices
	u.mu.Unlock()
	u.proceed()
}

// abandon makes sure that no further read of the body begins, so that an untouched one stays so.
func (u *upload) abandon() {
	if u != nil {
		u.mu.Lock()
		u.abandoned = true
		u.mu.Unlock()
		u.proceed()
	}
}

// wasSent reports whether the whole request has gone out.
func (u *upload) wasSent() bool {
	if u == nil {
		return true
	}
	select {
	case <-u.ended:
		return u.err == nil
	case <-time.After(sendingGrace):
		return false
	}
}
