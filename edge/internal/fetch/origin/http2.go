package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/sync/singleflight"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// streamWindow bounds what is buffered of each response that a slow client holds up.
const streamWindow = 256 << 10

var errNoHTTP2 = errors.New("the origin does not offer HTTP/2; write it as https://")

// link is an HTTP/2 connection. It sends no pings, for which gRPC servers hang up: TCP's keep-alives find a dead one.
type link struct {
	*http.ClientConn
	links   *links
	conn    *conn
	greeted bool
	used    atomic.Bool
	// retired is set once it is to take no more requests. It closes when idle.
	retired atomic.Bool

	checking  sync.Mutex
	checked   time.Time
	wasFrozen bool
}

// links holds the HTTP/2 connections to all origins: to each, as few as can carry its requests.
type links struct {
	dials singleflight.Group
	mu    sync.Mutex
	open  []*link
}

// get returns a link on which one request has been reserved.
func (ls *links) get(ctx context.Context, to *endpoint, maxHeaderBytes int64) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*to.connectTimeout)
	defer cancel()
	for fruitless := 0; ; {
		l := ls.reserve(to.key)
		if l != nil && to.name.leadsTo(ctx, l.conn) {
			return l, nil
		} else if l != nil {
			l.retired.Store(true)
			l.Release()
			continue
		}
		select {
		case dialed := <-ls.dials.DoChan(to.key, func() (any, error) { return ls.dial(context.WithoutCancel(ctx), to, maxHeaderBytes) }):
			if dialed.Err != nil {
				return nil, dialed.Err
			}
			// An origin that turns every connection away must not be dialled without end.
			if l := dialed.Val.(*link); l.InFlight()+l.Available() == 0 {
				if fruitless++; fruitless > 2 {
					return nil, &connectError{errHungUp}
				}
			}
		case <-ctx.Done():
			return nil, &connectError{context.Cause(ctx)}
		}
	}
}

func (ls *links) reserve(key string) *link {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.open {
		if l.conn.key == key && !l.retired.Load() && l.Reserve() == nil {
			return l
		}
	}
	return nil
}

func (ls *links) dial(ctx context.Context, to *endpoint, maxHeaderBytes int64) (*link, error) {
	offering := *to
	if to.tls != nil {
		offering.tls = to.tls.Clone()
		offering.tls.NextProtos = []string{"h2", "http/1.1"}
	}
	c, err := dial(ctx, &offering)
	if err != nil {
		return nil, err
	}
	if secure, is := c.transport.(*tls.Conn); is && secure.ConnectionState().NegotiatedProtocol != "h2" {
		c.close()
		return nil, &connectError{errNoHTTP2}
	}
	greeting := &greeting{Conn: c.transport, heard: make(chan struct{})}
	transport := &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return greeting, nil },
		Protocols:   new(http.Protocols), HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow},
		IdleConnTimeout: time.Minute, ExpectContinueTimeout: continueWait,
		MaxResponseHeaderBytes: maxHeaderBytes, DisableCompression: true,
	}
	transport.Protocols.SetUnencryptedHTTP2(true) // TLS, if any, is beneath it already.
	l := &link{links: ls, conn: c}
	if l.ClientConn, err = transport.NewClientConn(ctx, "http", "origin:80"); err != nil {
		c.close()
		return nil, &connectError{err}
	}
	// Until it has the origin's settings, the transport would open more streams than a small origin takes.
	select {
	case <-greeting.heard:
		l.greeted = true
	case <-time.After(to.connectTimeout / 2):
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.open = append(slices.DeleteFunc(ls.open, func(old *link) bool { return old.Err() != nil }), l)
	return l, nil
}

// greeting tells when the transport has acted on the origin's first frame, which is when it comes back for more.
type greeting struct {
	net.Conn
	heard chan struct{}
	// length gathers the frame's first three bytes.
	read, length int
	told         bool
}

func (g *greeting) Read(p []byte) (int, error) {
	const frameHeader, lengthField = 9, 3
	if g.told {
		return g.Conn.Read(p)
	} else if g.read >= frameHeader+g.length {
		g.tell()
	}
	n, err := g.Conn.Read(p)
	for i := 0; i < n && g.read+i < lengthField; i++ {
		g.length = g.length<<8 | int(p[i])
	}
	if g.read += n; err != nil {
		g.tell()
	}
	return n, err
}

func (g *greeting) tell() {
	if !g.told {
		g.told = true
		close(g.heard)
	}
}

func (ls *links) close() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.open {
		l.conn.close()
	}
	ls.open = nil
}

// attemptHTTP2 is attempt for an origin that speaks HTTP/2.
func (c *Client) attemptHTTP2(to *endpoint, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	var pauses backoff
	upload := newReplay(body)
	for again, began := false, time.Now(); ; {
		l, err := c.links.get(req.Context(), to, c.maxHeaderBytes)
		if err != nil {
			return nil, err
		}
		reused := l.used.Swap(true)
		c.countConnection(reused)
		resp, left, err := l.send(to, req, upload)
		*sent = *sent || left
		if isRefusal(err) && upload.possible() {
			if time.Since(began) > to.connectTimeout || pauses.wait(req.Context()) != nil {
				return nil, &connectError{err}
			}
			continue
		}
		// As on HTTP/1.1, the request may have crossed the origin's goodbye.
		crossed := err != nil && reused && l.Available() == 0 && !IsTimeout(err) && req.Context().Err() == nil
		if again || !crossed || !upload.possible() || left && !body.untouched() || left && !httpcache.IsIdempotent(req.Method) {
			return resp, err
		}
		again = true
	}
}

// isRefusal reports whether the origin had no room for a stream, and did nothing with it (RFC 9113 §8.7).
func isRefusal(err error) bool {
	reset, is := errors.AsType[http2.StreamError](err)
	return is && reset.Code == http2.ErrCodeRefusedStream
}

// send also reports whether the request may have left.
func (l *link) send(to *endpoint, req *http.Request, upload *replay) (_ *http.Response, left bool, _ error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	s := &stream{ctx: ctx, cancel: cancel, upload: upload, timeout: to.timeout, timer: time.AfterFunc(to.timeout, func() { cancel(errStalled) })}
	if upload != nil {
		s.request = upload.body
	}
	if isCall(req) {
		s.mu.Lock()
		s.timer.Stop()
		s.check = time.AfterFunc(to.timeout, func() { s.checkCall(func() bool { return l.frozen(to) }) })
		s.mu.Unlock()
	}
	var wrote atomic.Bool
	out := req.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { wrote.Store(true) }}))
	target := *req.URL
	if target.Scheme, target.Host = "http", req.Host; to.tls != nil {
		target.Scheme = "https"
	}
	out.URL, out.Header = &target, maps.Clone(req.Header)
	delete(out.Header, "Connection")
	if upload != nil {
		// A body of a stated length is no conversation.
		if out.Body = (streamUpload{s}); s.check != nil && req.ContentLength <= 0 {
			s.request.allowSilence()
			out.Body = interruptible(out.Body)
		}
	}
	resp, err := l.RoundTrip(out)
	s.answer(err != nil)
	if err == nil {
		err = s.open(resp)
	}
	if err != nil {
		err = s.cause(err)
		cancel(nil)
		if errors.Is(err, errStalled) { // The connection may be what is silent.
			l.retired.Store(true)
		}
		return nil, wrote.Load() && !isRefusal(err) || IsTimeout(err) || req.Context().Err() != nil, err
	}
	return resp, true, nil
}

// stream is one request on a link, and then its response's body. Its timer runs while the edge waits for the
// origin, and not while it waits for the client.
type stream struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	request  *requestBody
	upload   *replay
	sent     int64
	response io.ReadCloser
	timeout  time.Duration // 0 once silence is no fault
	timer    *time.Timer
	// check takes the timer's place until the header, if the request is a gRPC call.
	check *time.Timer

	mu                            sync.Mutex
	answered, abandoned, uploaded bool
	// silences counts the checks since the client last sent anything.
	silences int
}

func (s *stream) answer(failed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered, s.abandoned = true, failed
	if s.timer.Stop(); s.check != nil {
		s.check.Stop()
	}
	if !failed && s.upload != nil {
		s.upload.spent.Store(true)
	}
}

func (s *stream) open(resp *http.Response) error {
	s.response, resp.Body = resp.Body, s
	httpcache.MendFields(resp.Header)
	heedPragma(resp.Header)
	if resp.ContentLength < 0 {
		resp.TransferEncoding = chunked // by which the cache knows that an end can be told from a failure
	} else if resp.ContentLength == 0 && resp.Header["Grpc-Status"] != nil {
		resp.Header.Set("Content-Length", "0") // by which our server knows that the header is all
	}
	if mayIdle(resp) {
		s.timeout = 0
		s.request.allowSilence()
	}
	_, err := statedLength(resp.Header)
	if err != nil {
		s.Close()
	}
	return err
}

func (s *stream) cause(err error) error {
	if cause := context.Cause(s.ctx); cause != nil && !errors.Is(err, errFraming) {
		return cause
	}
	return unexpected(err)
}

func (s *stream) Read(p []byte) (int, error) {
	if s.timeout > 0 {
		s.timer.Reset(s.timeout)
		defer s.timer.Stop()
	}
	n, err := s.response.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // never wrapped
		err = s.cause(err)
	}
	return n, err
}

// Close cancels first, or the transport would wait for a client that is still sending.
func (s *stream) Close() error {
	s.answer(true)
	s.cancel(nil)
	_ = s.response.Close()
	return nil
}

type streamUpload struct{ s *stream }

func (u streamUpload) Read(p []byte) (int, error) {
	s := u.s
	s.mu.Lock()
	if s.abandoned {
		s.mu.Unlock()
		return 0, errBodyUnwanted
	}
	if s.request.touched.Store(true); !s.answered {
		s.timer.Stop()
	}
	s.mu.Unlock()
	n, err := s.upload.readAt(p, s.sent)
	s.sent += int64(n)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.silences, s.uploaded = 0, err != nil
	if !s.answered && s.check == nil {
		s.timer.Reset(s.timeout)
	}
	return n, err
}

func (streamUpload) Close() error { return nil }
