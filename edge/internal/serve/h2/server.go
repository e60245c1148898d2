// Package h2 is an HTTP/2 server (RFC 9113) built for cache hits.
//
// Each connection has one goroutine, its loop, which reads frames. The loop
// offers each request to a hook; a hit is framed on the spot, and a burst of
// hits leaves in one write, just before the loop would wait for more input.
// Every other request runs the ordinary http.Handler in a goroutine of its own.
//
// One mutex guards a connection's state. No goroutine exists for writing:
// whoever has output writes it without blocking, and only a client that falls
// behind gets a goroutine to wait for it (see send.go).
package h2

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
	"github.com/covey-cdn/covey/internal/wait"
)

// Config is what a Server needs. Only Hit, AltSvc and Trusted may be left zero.
type Config struct {
	Handler http.Handler
	Hit     fastpath.Func
	// AltSvc is added to hits. Handler adds it to its own responses.
	AltSvc string
	// Trusted lifts the flood guard, for a link that carries the requests and
	// cancellations of many clients.
	Trusted bool

	MaxStreams     int
	MaxHeaderBytes int
	// HeaderTimeout bounds the arrival of the preface and of a header block.
	HeaderTimeout time.Duration
	// IdleTimeout closes a connection that has had no stream for this long.
	IdleTimeout time.Duration
	// StallTimeout ends a stream whose client neither sends the body that the
	// handler waits for nor opens the window that the response waits for.
	StallTimeout time.Duration
	Logger       *slog.Logger
}

// Server serves HTTP/2 on the connections that it is given.
type Server struct {
	cfg Config
	// clock advances by tick while there are connections. Timeouts go by it,
	// so that a request costs no timer and no look at the real clock.
	clock atomic.Int64
	tick  time.Duration

	mu       sync.Mutex
	conns    map[*conn]struct{}
	sweeping bool
	draining bool
	// emptied ends when a draining server has no connection.
	emptied    context.Context
	sayEmptied context.CancelFunc
}

// NewServer returns a server with no connections.
func NewServer(cfg Config) *Server {
	s := &Server{
		cfg:   cfg,
		tick:  min(time.Second, cfg.HeaderTimeout/4, cfg.IdleTimeout/4, cfg.StallTimeout/4),
		conns: make(map[*conn]struct{}),
	}
	s.emptied, s.sayEmptied = context.WithCancel(context.Background())
	s.clock.Store(1) // zero means "never"
	return s
}

// ServeConn serves a connection until it ends, and closes it. It is a
// *socket.Conn, or a *tls.Conn over one whose handshake is complete. Bytes
// that the caller has already read from it go in received.
func (s *Server) ServeConn(transport net.Conn, received []byte) {
	secure, _ := transport.(*tls.Conn)
	if secure != nil {
		transport = secure.NetConn()
	}
	c := newConn(s, transport.(*socket.Conn), secure, received)
	defer c.close()
	if s.add(c) {
		defer s.remove(c)
		c.serve()
	}
}

func (s *Server) add(c *conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining {
		return false
	}
	s.conns[c] = struct{}{}
	if !s.sweeping {
		s.sweeping = true
		go s.sweep()
	}
	return true
}

func (s *Server) remove(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	if s.draining && len(s.conns) == 0 {
		s.sayEmptied()
	}
}

func (s *Server) now() time.Duration { return time.Duration(s.clock.Load()) }

// expired errs on the late side, by up to two ticks.
func (s *Server) expired(since, limit time.Duration) bool {
	return since != 0 && s.now()-since > limit+s.tick/2
}

// sweep advances the clock and applies the timeouts, until no connection is left.
func (s *Server) sweep() {
	for range wait.Ticks(s.emptied, s.tick) {
		s.clock.Add(int64(s.tick))
		s.mu.Lock()
		conns := slices.Collect(maps.Keys(s.conns))
		s.sweeping = len(conns) > 0
		s.mu.Unlock()
		if len(conns) == 0 {
			return
		}
		for _, c := range conns {
			c.applyTimeouts()
		}
	}
}

// Shutdown tells every client to go away and waits for their streams to
// finish. When ctx ends first, it closes the connections and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	conns := slices.Collect(maps.Keys(s.conns))
	s.draining = true
	s.mu.Unlock()
	if len(conns) == 0 {
		s.sayEmptied()
		return nil
	}
	if ctx.Err() == nil {
		for _, c := range conns {
			c.beginDrain()
		}
	}
	select {
	case <-s.emptied.Done():
		return nil
	case <-ctx.Done():
		for _, c := range conns {
			c.close()
		}
		return ctx.Err()
	}
}
