package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

var errStalled = errors.New("silent for longer than origin_timeout")

// ErrRequestBody marks a failure to read the client's body, for which the origin is not to blame.
var ErrRequestBody = errors.New("reading the request's body")

// addressed returns a copy of req that leads to s.
func (p *Pool) addressed(ctx context.Context, s *server, req *http.Request) *http.Request {
	out := req.WithContext(context.WithValue(ctx, endpointKey{}, &s.endpoint))
	target := *req.URL
	target.Scheme, target.Host = "http", s.key // TLS, if any, is the dialer's business.
	out.URL, out.Host = &target, cmp.Or(p.site.OriginHost, req.Host, s.origin.Host)
	return out
}

// attempt sends req to one origin, and gives up whenever that keeps it waiting for the site's timeout.
func (p *Pool) attempt(s *server, req *http.Request, body *requestBody, sent *atomic.Bool) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	limit := p.site.OriginTimeout
	watch := &watchdog{limit: limit, timer: time.AfterFunc(limit, func() { cancel(errStalled) })}
	trace := &httptrace.ClientTrace{GotConn: p.client.countConnection, WroteHeaders: func() { sent.Store(true) }}
	out := p.addressed(httptrace.WithClientTrace(ctx, trace), s, req)
	if body != nil {
		out.Body = watchedUpload{body, watch}
	}
	began := time.Now()
	resp, err := p.client.transport.RoundTrip(out)
	watch.answered.Store(true)
	watch.timer.Stop()
	if err != nil {
		if failure := body.failure(); failure != nil {
			err = fmt.Errorf("%w: %w", ErrRequestBody, failure)
		}
		cancel(nil)
		return nil, err
	}
	p.client.metrics.latency.Observe(time.Since(began).Seconds())
	if resp.StatusCode == http.StatusSwitchingProtocols {
		cancel(nil) // The connection is the caller's now, and outlives the context.
		return resp, nil
	}
	if httpcache.IsStream(httpcache.Header(resp.Header)) {
		watch = nil // Silence between events is no fault.
	}
	resp.Body = &watchedDownload{resp.Body, watch, cancel}
	return resp, nil
}

func (c *Client) countConnection(info httptrace.GotConnInfo) {
	if info.Reused {
		c.reused.Add(1)
	} else {
		c.dialed.Add(1)
	}
}

// watchdog runs while the edge waits for the origin, and not while it waits for the client.
type watchdog struct {
	limit    time.Duration
	timer    *time.Timer
	answered atomic.Bool
}

// requestBody is a client's body, which survives an attempt that read none of it. A nil one is no body.
type requestBody struct {
	source  io.Reader
	touched atomic.Bool
	err     atomic.Pointer[error]
}

func (b *requestBody) untouched() bool { return b == nil || !b.touched.Load() }
func (b *requestBody) failed() bool    { return b.failure() != nil }

func (b *requestBody) failure() error {
	if b == nil || b.err.Load() == nil {
		return nil
	}
	return *b.err.Load()
}

type watchedUpload struct {
	*requestBody
	watch *watchdog
}

func (u watchedUpload) Read(p []byte) (int, error) {
	u.touched.Store(true)
	if !u.watch.answered.Load() {
		u.watch.timer.Stop()
	}
	n, err := u.source.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		u.err.Store(&err)
	}
	if !u.watch.answered.Load() {
		u.watch.timer.Reset(u.watch.limit)
	}
	return n, err
}

func (watchedUpload) Close() error { return nil }

type watchedDownload struct {
	body   io.ReadCloser
	watch  *watchdog
	cancel context.CancelCauseFunc
}

func (d *watchedDownload) Read(p []byte) (int, error) {
	if d.watch != nil {
		d.watch.timer.Reset(d.watch.limit)
		defer d.watch.timer.Stop()
	}
	return d.body.Read(p)
}

func (d *watchedDownload) Close() error {
	defer d.cancel(nil)
	return d.body.Close()
}
