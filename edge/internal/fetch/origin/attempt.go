package origin

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// attempt sends req to one origin. It sets sent once the request may have left.
func (p *Pool) attempt(s *server, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	move := p.moveTo(s, req)
	out, send := p.addressed(s, move.UndoingHints(req)), p.client.attemptHTTP1
	if s.origin.HTTP2() && req.Header["Upgrade"] == nil {
		if send = p.client.attemptHTTP2; signsIn(out) {
			send = p.client.signInOverHTTP2
		}
	}
	resp, err := send(&s.endpoint, out, body, sent)
	if failure := body.failure(); failure != nil && err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRequestBody, failure)
	}
	if err == nil {
		move.Undo(resp.Header)
	}
	return resp, err
}

func (c *Client) attemptHTTP1(to *endpoint, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	repeatable, need := httpcache.IsIdempotent(req.Method), anyOpen
	if !repeatable || body != nil {
		need = notExpiring
	}
	for {
		cn := c.conns.challenged(to, req)
		if cn == nil {
			var err error
			if cn, err = c.conns.get(req.Context(), to, need); err != nil {
				return nil, err
			}
		}
		reused := cn.used()
		c.countConnection(reused)
		*sent = true
		resp, err := c.send(cn, to, req, body)
		// The request has crossed the origin's goodbye to an idle connection, which is no fault of either.
		crossed := reused && (errors.Is(err, errHungUp) || err == nil && resp.StatusCode == http.StatusRequestTimeout)
		if !crossed || !repeatable || !body.untouched() || resp != nil && body != nil {
			return resp, err
		}
		if resp != nil {
			resp.Body.Close()
		}
		need = neverUsed
	}
}

// timedAttempt is attempt for a request that is no probe.
func (p *Pool) timedAttempt(s *server, req *http.Request, body *requestBody, sent *bool) (*http.Response, error) {
	began := time.Now()
	resp, err := p.attempt(s, req, body, sent)
	took := time.Since(began)
	if noteAttempt(req.Context(), s.name, took); err == nil {
		p.client.metrics.latency.Observe(took.Seconds())
	}
	if err == nil || IsTimeout(err) { // To leave the slowest out would flatter the origin.
		p.client.metrics.latencies.WithLabelValues(s.name).Observe(took.Seconds())
	}
	return resp, err
}
