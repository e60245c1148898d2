package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/textproto"
	"os"
	"sync/atomic"
	"time"
)

var (
	errStalled = errors.New("silent for longer than origin_timeout")
	// errHungUp is a connection's end before any of a response.
	errHungUp = errors.New("the connection was closed without a response")
)

// exchange is one request and its response on one connection, and then that response's body.
type exchange struct {
	client  *Client
	conn    *conn
	ctx     context.Context
	timeout time.Duration
	// unwatch keeps the end of ctx from closing the connection, unless it is too late.
	unwatch func() bool
	upload  *upload // nil without a body

	resp     *http.Response
	reusable bool
	chunks   io.Reader // nil unless the body is chunked
	left     int64     // of a body of stated length; otherwise negative
	err      error     // how the body ended
	released atomic.Bool
}

// send makes a request on cn, which it then closes or puts back.
func (c *Client) send(cn *conn, to *endpoint, req *http.Request, body *requestBody) (*http.Response, error) {
	x := &exchange{client: c, conn: cn, ctx: req.Context(), timeout: to.timeout}
	x.unwatch = context.AfterFunc(x.ctx, cn.close)
	cn.borrowBuffers()
	cn.allowance = c.maxHeaderBytes
	if body != nil {
		if whole, err := body.inline(req); err != nil {
			return nil, x.fail(err)
		} else if whole != nil {
			req, body = whole, nil
		}
	}
	if body != nil {
		x.upload = startUpload(cn, req, body, x.timeout)
	} else {
		_ = cn.sock.SetReadDeadline(time.Now().Add(x.timeout))
		if err := cmp.Or(req.Write(cn.out), cn.out.Flush()); err != nil {
			return nil, x.fail(fmt.Errorf("%w: %w", errHungUp, err))
		}
	}
	resp, err := x.awaitFinal()
	if err == nil {
		err = x.openBody(to, req, resp)
	}
	if err != nil {
		return nil, x.fail(err)
	}
	return resp, nil
}

// awaitFinal passes 1xx responses to the request's trace, and returns the one after them.
func (x *exchange) awaitFinal() (*http.Response, error) {
	for first := true; ; first = false {
		_, err := x.conn.in.Peek(1)
		switch timedOut := errors.Is(err, os.ErrDeadlineExceeded); {
		case timedOut && x.upload.held():
			// The origin may know nothing of Expect (RFC 9110 §10.1.1).
			x.interim(http.StatusContinue, http.Header{})
			continue
		case err != nil && first && !timedOut:
			return nil, fmt.Errorf("%w: %w", errHungUp, unexpected(err))
		case err != nil:
			return nil, unexpected(err)
		}
		resp, err := readHead(x.conn.in)
		if err != nil || resp.StatusCode >= http.StatusOK || resp.StatusCode == http.StatusSwitchingProtocols {
			return resp, err
		}
		x.interim(resp.StatusCode, resp.Header)
		x.conn.allowance = x.client.maxHeaderBytes
	}
}

func (x *exchange) interim(status int, header http.Header) {
	if status == http.StatusContinue {
		if !x.upload.held() {
			return
		}
		defer x.upload.proceed()
	}
	if trace := httptrace.ContextClientTrace(x.ctx); trace != nil && trace.Got1xxResponse != nil {
		_ = trace.Got1xxResponse(status, textproto.MIMEHeader(header))
	}
}

func (x *exchange) openBody(to *endpoint, req *http.Request, resp *http.Response) error {
	c := x.conn
	x.upload.answer(resp.StatusCode)
	c.allowance, c.answered = unlimited, time.Now()
	if resp.StatusCode == http.StatusSwitchingProtocols {
		x.unwatch() // The connection is the caller's now, and outlives the context.
		_ = c.sock.SetReadDeadline(time.Time{})
		resp.Body = tunnel{c}
		return nil
	}
	hasBody, err := frame(resp, req.Method)
	if err != nil {
		return err
	}
	announced, more := keepAlive(resp.Header)
	c.announced = cmp.Or(announced, c.announced)
	life := cmp.Or(c.announced, idleTimeout)
	c.expires = c.answered.Add(life - min(life/2, surelyOpen)) // The request must get there in time, too.
	x.resp, x.left, x.reusable = resp, resp.ContentLength, more && !resp.Close && x.client.keepsConnections
	if signsIn(req) && !c.afterSignIn(to, req, resp) {
		x.reusable = false
	}
	if !hasBody {
		resp.Body = http.NoBody
		x.release(true)
		return nil
	}
	if c.patience = x.timeout; mayIdle(resp) {
		if c.patience = 0; x.upload != nil {
			x.upload.body.allowSilence()
		}
		_ = c.sock.SetReadDeadline(time.Time{})
	}
	if resp.TransferEncoding != nil {
		x.chunks = httputil.NewChunkedReader(c.in)
	}
	resp.Body = x
	return nil
}

// Read gives the connection back with the body's last bytes, for a caller that knows the length reads no further.
func (x *exchange) Read(p []byte) (int, error) {
	if x.err != nil {
		return 0, x.err
	}
	n, err := x.readFramed(p)
	switch {
	case err == io.EOF: //nolint:errorlint // never wrapped
		x.err = io.EOF
		x.release(true)
	case err != nil:
		x.err = x.fail(err)
	}
	return n, x.err
}

func (x *exchange) readFramed(p []byte) (n int, err error) {
	c := x.conn
	switch {
	case x.chunks != nil:
		if n, err = x.chunks.Read(p); errors.Is(err, io.EOF) {
			c.allowance = x.client.maxHeaderBytes
			err = cmp.Or(readTrailers(c.in, x.resp), io.EOF)
			c.allowance = unlimited
		}
		return n, err
	case x.left < 0:
		return c.in.Read(p)
	}
	direct := c.givesAll()
	n, err = c.in.Read(p[:min(int64(len(p)), x.left)])
	if x.left -= int64(n); err == nil && !direct { // Each read is a write to the client.
		n += x.readArrived(p[n:])
	}
	if x.left == 0 {
		return n, io.EOF
	}
	return n, unexpected(err)
}

// ReadArrived reads as much of a body of stated length as it can without waiting. An error is left for Read.
func (x *exchange) ReadArrived(p []byte) int {
	if x.err != nil || x.left < 0 {
		return 0
	}
	n := x.readArrived(p)
	if x.left == 0 {
		x.err = io.EOF
		x.release(true)
	}
	return n
}

func (x *exchange) readArrived(p []byte) (n int) {
	c := x.conn
	c.sock.Polling = true
	defer func() { c.sock.Polling = false }()
	for p = p[:min(int64(len(p)), x.left)]; n < len(p); {
		direct := c.givesAll()
		more, err := c.in.Read(p[n:])
		if n, x.left = n+more, x.left-int64(more); err != nil || direct {
			break
		}
	}
	return n
}

// Close may be called during a Read, which it ends.
func (x *exchange) Close() error {
	x.release(false)
	return nil
}

func (x *exchange) release(atEnd bool) {
	if x.released.Swap(true) {
		return
	}
	if watched := x.unwatch(); watched && atEnd && x.reusable && x.conn.in.Buffered() == 0 && x.upload.wasSent() {
		x.conn.rest()
		x.client.conns.put(x.conn)
		return
	}
	x.conn.close()
	x.upload.abandon()
}

// fail closes the connection, and returns the cause behind an error.
func (x *exchange) fail(err error) error {
	x.release(false)
	switch {
	case x.ctx.Err() != nil:
		return context.Cause(x.ctx)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errStalled
	}
	return err
}
