// Package origin sends requests to a site's origins: over one bounded cache of connections, with timeouts,
// health checks, failover and retries.
package origin

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// idleTimeout is long, since a page's misses come in one burst, and the origin closes what it does not want.
const idleTimeout = 10 * time.Minute

// Options set up a Client.
type Options struct {
	// IdleConnections bounds the connections kept open between requests, across all origins. The least
	// recently used is closed first. Zero keeps none.
	IdleConnections int
	// MaxHeaderBytes bounds a response's header section.
	MaxHeaderBytes int64
	Log            *slog.Logger
	Metrics        prometheus.Registerer
}

// Client is an edge's connections to all its origins. It outlives a reload; the pools made from it do not.
type Client struct {
	transport      *http.Transport
	log            *slog.Logger
	metrics        *metrics
	dialed, reused atomic.Int64
}

// NewClient returns a client, which must be closed.
func NewClient(opts Options) *Client {
	c := &Client{log: opts.Log, transport: &http.Transport{
		DialContext:            dial,
		MaxIdleConns:           opts.IdleConnections,
		MaxIdleConnsPerHost:    opts.IdleConnections,
		DisableKeepAlives:      opts.IdleConnections == 0,
		IdleConnTimeout:        idleTimeout,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: opts.MaxHeaderBytes,
		DisableCompression:     true,
	}}
	c.metrics = newMetrics(c, opts.Metrics)
	return c
}

// connections returns how many requests opened a connection, and how many found one open.
func (c *Client) connections() (dialed, reused int64) { return c.dialed.Load(), c.reused.Load() }

// Close closes the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// endpoint is all that decides whether a connection may carry a request.
type endpoint struct {
	// key stands in for the host in a request's URL, so that the transport keeps apart connections to one
	// address that were verified against different names or roots.
	key            string
	address        string
	tls            *tls.Config // nil for plain HTTP
	connectTimeout time.Duration
}

type endpointKey struct{}

// connectError is a failure before any of the request was sent.
type connectError struct{ cause error }

func (e *connectError) Error() string { return fmt.Sprintf("connect: %v", e.cause) }
func (e *connectError) Unwrap() error { return e.cause }

// dial connects to the configured endpoint in ctx. It ignores the request's URL, so that no request can lead
// an edge anywhere else.
func dial(ctx context.Context, network, _ string) (net.Conn, error) {
	to := ctx.Value(endpointKey{}).(*endpoint)
	dialer := &net.Dialer{Timeout: to.connectTimeout}
	dialContext := dialer.DialContext
	if to.tls != nil {
		dialContext = (&tls.Dialer{NetDialer: dialer, Config: to.tls}).DialContext
	}
	conn, err := dialContext(ctx, network, to.address)
	if err != nil {
		return nil, &connectError{err}
	}
	return closeIfUnused(conn), nil
}
