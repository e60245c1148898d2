// Package origin sends requests to a site's origins: over one bounded cache of connections, with timeouts,
// health checks, balancing and retries.
package origin

import (
	"cmp"
	"log/slog"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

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
	conns            connections
	links            links
	keepsConnections bool
	maxHeaderBytes   int64
	log              *slog.Logger
	metrics          *metrics
	dialed, reused   atomic.Int64
	turns            atomic.Uint64
	watched          atomic.Pointer[predecessors]
}

// NewClient returns a client, which must be closed.
func NewClient(opts Options) *Client {
	c := &Client{log: opts.Log, keepsConnections: opts.IdleConnections > 0, maxHeaderBytes: cmp.Or(opts.MaxHeaderBytes, 64<<10)}
	c.conns.limit = opts.IdleConnections
	c.metrics = newMetrics(c, opts.Metrics)
	return c
}

func (c *Client) countConnection(reused bool) {
	if reused {
		c.reused.Add(1)
	} else {
		c.dialed.Add(1)
	}
}

// connections returns how many requests opened a connection, and how many found one open.
func (c *Client) connections() (dialed, reused int64) { return c.dialed.Load(), c.reused.Load() }

// Close closes the idle connections, each that becomes so, and those of HTTP/2.
func (c *Client) Close() {
	c.conns.close()
	c.links.close()
}
