package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lossy"
)

// Pool is one site's origins.
type Pool struct {
	client  *Client
	site    *config.Site
	servers []*server
	headers map[string]config.Secret
	mirrors lossy.Table[*server] // which last had a version
}

// NewPool prepares a site's origins, with the health that the watched pools have found. It fails if a file that the
// site names is unusable.
func (c *Client) NewPool(site *config.Site) (*Pool, error) {
	roots, pem, err := config.ReadRoots(site.OriginCA)
	if err != nil {
		return nil, fmt.Errorf("origin_ca: %w", err)
	}
	if len(site.Origins) == 0 {
		return nil, fmt.Errorf("site %v has no origin", site.Hosts)
	}
	p := &Pool{client: c, site: site, mirrors: lossy.New[*server](1 << 8)}
	if p.headers, err = site.RequestHeaders.Read(); err != nil {
		return nil, fmt.Errorf("request_headers: %w", err)
	}
	for _, o := range site.Origins {
		s := newServer(o, site, roots, pem)
		c.watched.Load().bequeath(site, s)
		p.servers = append(p.servers, s)
	}
	return p, nil
}

type backgroundKey struct{}

// InBackground marks the requests of a context as ones that no client has sent. An origin may turn those away and
// still serve clients, so they have no say in its health, and go to another only if they cannot reach it.
func InBackground(ctx context.Context) context.Context {
	return context.WithValue(ctx, backgroundKey{}, true)
}

// inBackground is also true for a browser's own prefetch, which origins decline in the same way.
func inBackground(req *http.Request) bool {
	purpose := cmp.Or(req.Header.Get("Sec-Purpose"), req.Header.Get("Purpose"))
	return req.Context().Value(backgroundKey{}) != nil || strings.HasPrefix(purpose, "prefetch")
}

// RoundTrip sends a request to a healthy origin. Of the request's URL only path and query count.
//
// A request that never left is tried at the next origin, whatever its method. One that may have arrived is
// sent again only if it is idempotent and none of its body has been read.
func (p *Pool) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	var sent bool
	order := p.order(req, inBackground(req))
	if version, _ := req.Context().Value(versionKey{}).(string); version != "" && len(order) > 1 {
		resp, err = p.findVersion(req, version, order, &sent)
	} else {
		resp, err = p.tryInTurn(req, order, &sent)
	}
	if failure, is := errors.AsType[*connectError](err); is && sent {
		// The caller must not take a write for undone because only its retry never left.
		err = fmt.Errorf("reconnecting for a retry: %w", failure.cause)
	}
	return resp, err
}

// tryInTurn sets sent once any attempt has written the request.
func (p *Pool) tryInTurn(req *http.Request, order []*server, sent *bool) (*http.Response, error) {
	background := inBackground(req)
	var body *requestBody
	if req.Body != nil && req.Body != http.NoBody {
		body = &requestBody{source: req.Body}
	}
	attempts := 1 + p.site.OriginRetries
	for try := 0; ; try++ {
		s := order[try%len(order)]
		resp, err := p.countedAttempt(s, req, body, sent)
		if req.Context().Err() != nil && err != nil || body.failed() {
			return resp, err // The client's doing says nothing about the origin.
		}
		if fault := p.count(s, resp, err); !background {
			p.record(s, fault)
		} else if !NeverSent(err) {
			order = []*server{s}
		}
		untried := try+1 < len(order)
		if !body.untouched() || !worthRetrying(req.Method, resp, err, untried, try+1 < attempts) {
			if err != nil {
				err = fmt.Errorf("origin %s: %w", s, err)
			}
			return resp, err
		}
		if resp != nil {
			resp.Body.Close()
		}
		p.client.metrics.retries.Inc()
	}
}

func worthRetrying(method string, resp *http.Response, err error, untriedOrigin, retriesLeft bool) bool {
	switch {
	case NeverSent(err):
		return untriedOrigin
	case !retriesLeft || !httpcache.IsIdempotent(method):
		return false
	case err == nil:
		return untriedOrigin && unavailable(resp.StatusCode)
	}
	// Waiting for the same slow origin again would only add to its load.
	return untriedOrigin || !IsTimeout(err)
}

func unavailable(status int) bool {
	return status == http.StatusBadGateway || status == http.StatusServiceUnavailable || status == http.StatusGatewayTimeout
}

// NeverSent reports whether err proves that the origin saw nothing of the request.
func NeverSent(err error) bool {
	_, is := errors.AsType[*connectError](err)
	return is
}

// IsTimeout reports whether err is an origin's silence, as opposed to its refusal.
func IsTimeout(err error) bool {
	netErr, is := errors.AsType[net.Error](err)
	return errors.Is(err, errStalled) || errors.Is(err, context.DeadlineExceeded) || is && netErr.Timeout()
}
