package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"
)

// ErrBroken marks the failures for which the peer is to blame: it cannot be reached, has gone, or answers
// nothing. All others concern one request.
var ErrBroken = errors.New("the link is broken")

// errUntaken ends a request that the peer never began on, so that another link can carry it.
var errUntaken = errors.New("the request was not taken")

// Client sends requests to other edges. It is HTTP/2 as far as edges need it: requests have no body, those of
// one burst share a write, and a response's bytes pass through recycled buffers.
type Client struct {
	tls     *tls.Config
	timeout time.Duration

	mu    sync.Mutex
	links map[string][]*link // nil once closed
}

// NewClient returns a client that gives up on a peer after timeout without a sign of life. A nil tlsConfig
// means cleartext.
func NewClient(tlsConfig *tls.Config, timeout time.Duration) *Client {
	return &Client{tls: tlsConfig, timeout: timeout, links: map[string][]*link{}}
}

// Close ends the links, and the requests on them.
func (c *Client) Close() {
	c.mu.Lock()
	all := c.links
	c.links = nil
	c.mu.Unlock()
	for _, links := range all {
		for _, l := range links {
			l.end(errClosed)
		}
	}
}

var errClosed = errors.New("this edge is stopping")

// Forward sends a request without a body to the edge at addr, and passes the origin's 1xx responses to interim.
// The response's body is a *Body.
func (c *Client) Forward(ctx context.Context, addr string, req *http.Request, hop Hop, interim func(int, http.Header)) (resp *http.Response, err error) {
	const attempts = 3
	for range attempts {
		body := &Body{ctx: ctx, news: make(chan struct{}, 1), bodiless: req.Method == http.MethodHead}
		if err = c.open(addr, body, req, hop); err == nil {
			if resp, err = body.awaitResponse(interim); err == nil {
				return resp, nil
			}
			body.Close()
		}
		if !errors.Is(err, errUntaken) {
			break
		}
	}
	return nil, fmt.Errorf("peer %s: %w", addr, err)
}

// open sends the request on the first link that has room, or on a new one.
func (c *Client) open(addr string, body *Body, req *http.Request, hop Hop) error {
	c.mu.Lock()
	links := c.links[addr]
	c.mu.Unlock()
	for _, l := range links {
		if err := l.open(body, req, hop); !errors.Is(err, errUntaken) {
			return err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.links == nil {
		return errClosed
	}
	now := c.links[addr]
	if len(now) == 0 || slices.Contains(links, now[len(now)-1]) { // Otherwise another request has just added one.
		now = append(slices.Clip(now), startLink(c, addr))
		c.links[addr] = now
	}
	return now[len(now)-1].open(body, req, hop)
}

func (c *Client) forget(l *link) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if rest := slices.DeleteFunc(slices.Clone(c.links[l.addr]), func(other *link) bool { return other == l }); len(rest) > 0 {
		c.links[l.addr] = rest
	} else {
		delete(c.links, l.addr)
	}
}
