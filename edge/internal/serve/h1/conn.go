// Package h1 answers HTTP/1.1 hits beneath net/http, which remains the server.
//
// When net/http waits for a connection's next request, Conn.Read answers hits
// by itself until a request comes that is none, and returns exactly that one.
// At the first request whose end it is not sure of, it steps aside for good.
package h1

import (
	"bytes"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/socket"
	"github.com/covey-cdn/covey/internal/wait"
)

// Server is what the connections of one http.Server share. That server's
// ConnState must be Track, and its limits those given here.
type Server struct {
	Hit fastpath.Func
	// AltSvc is added to hits.
	AltSvc                     string
	MaxHeaderBytes             int
	HeaderTimeout, IdleTimeout time.Duration
	Logger                     *slog.Logger

	answering atomic.Int64
	draining  atomic.Bool
}

// Drain leaves all further requests to net/http and waits for the hits under
// way. It must come before net/http's Shutdown, to which they look idle.
func (s *Server) Drain(ctx context.Context) error {
	const pause = 5 * time.Millisecond
	for s.draining.Store(true); s.answering.Load() > 0; {
		if err := wait.For(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// turn is whose the connection's input is.
type turn int

const (
	// fresh: the first request is always net/http's, which until then does not
	// count the connection as idle, and would hold up Shutdown for it.
	fresh turn = iota
	// between requests, and net/http has nothing buffered.
	between
	// handedOver: net/http is working on one request.
	handedOver
	// aside: everything is net/http's from now on.
	aside
)

// Conn is a connection as net/http sees it. net/http never reads from two
// goroutines at once, nor during a call of Track, so it needs no lock.
type Conn struct {
	net.Conn // sock, or TLS over it
	sock     *socket.Conn
	server   *Server

	turn   turn
	owed   int64  // bytes of that request that net/http has yet to read
	unread []byte // input beyond that
	// renewAt is when the read deadline must be moved on; zero for at once.
	renewAt time.Time

	request  fastpath.Request
	response fastpath.Response
}

// secureConn has the method by which net/http fills in Request.TLS.
type secureConn struct{ *Conn }

func (c secureConn) ConnectionState() tls.ConnectionState {
	return c.Conn.Conn.(*tls.Conn).ConnectionState()
}

// Wrap returns the connection to give net/http for a *socket.Conn, or for a
// *tls.Conn over one whose handshake is complete.
func (s *Server) Wrap(transport net.Conn) net.Conn {
	c := &Conn{turn: fresh, Conn: transport, server: s}
	c.request = fastpath.Request{Protocol: "HTTP/1.1", RemoteAddr: transport.RemoteAddr().String()}
	if secure, ok := transport.(*tls.Conn); ok {
		c.sock, c.request.TLS = secure.NetConn().(*socket.Conn), true
		return secureConn{c}
	}
	c.sock = transport.(*socket.Conn)
	return c
}

// Track is for http.Server.ConnState.
func Track(conn net.Conn, state http.ConnState) {
	conn.(interface{ track(http.ConnState) }).track(state)
}

func (c *Conn) track(state http.ConnState) {
	switch {
	case state == http.StateIdle && c.turn == handedOver && c.owed == 0:
		c.turn, c.renewAt = between, time.Time{}
	case state == http.StateIdle, state == http.StateHijacked:
		c.turn = aside
	}
}

// BodyArrived reports whether that request's body can be read to its end without waiting. It is for a handler
// that has read none of it, and so has not made net/http read either.
func (c *Conn) BodyArrived() bool {
	return c.turn == handedOver && c.owed > 0 && int64(len(c.unread)) >= c.owed
}

// NetConn returns the connection beneath.
func (c *Conn) NetConn() net.Conn { return c.sock }

// Unwrap gives up a hijacked connection, with the input that it has buffered.
func (c *Conn) Unwrap() (transport net.Conn, unread []byte) { return c.Conn, c.unread }

// CloseWrite lets net/http deliver a refusal before it closes.
func (c *Conn) CloseWrite() error { return c.Conn.(interface{ CloseWrite() error }).CloseWrite() }

func (c *Conn) Read(p []byte) (int, error) {
	switch {
	case c.turn == aside:
		return c.read(p)
	case c.turn != handedOver:
		return c.nextForHandler(p)
	case c.owed > 0:
		n, err := c.read(p[:min(int64(len(p)), c.owed)])
		c.owed -= int64(n)
		return n, err
	}
	// net/http is watching for the client to hang up, and must not be given the start of the next request.
	n, err := c.read(p)
	c.putBack(p[:n])
	return 0, err
}

func (c *Conn) read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *Conn) putBack(p []byte) {
	if len(p) > 0 {
		c.unread = append(bytes.Clone(p), c.unread...)
	}
}

// nextForHandler answers hits until a request is none. It works in net/http's
// own buffer, so a head that is larger than that makes it step aside.
func (c *Conn) nextForHandler(p []byte) (int, error) {
	defer c.request.Clear()
	p = p[:min(len(p), c.server.MaxHeaderBytes)]
	for {
		n, headSize, err := c.readHead(p)
		if n == 0 {
			return 0, err
		}
		c.request.Clear()
		f, ok := parse(string(p[:headSize]), &c.request)
		if !ok {
			c.turn = aside
			return n, nil
		}
		c.putBack(p[headSize:n])
		if f.plain && c.turn == between {
			if answered, err := c.tryHit(); err != nil {
				return 0, err
			} else if answered {
				c.renewIdleDeadline()
				continue
			}
		}
		c.turn, c.owed = handedOver, f.bodyLength
		return headSize, nil
	}
}

// readHead reads until p holds a whole head. A headSize of 0 means that p is
// full without one, or that it is not in the strict form.
func (c *Conn) readHead(p []byte) (n, headSize int, err error) {
	for reads := 0; n < len(p); reads++ {
		if reads == 1 && c.turn == between {
			c.renewAt = time.Time{}
			_ = c.SetReadDeadline(time.Now().Add(c.server.HeaderTimeout))
		}
		from := max(0, n-2)
		more, err := c.read(p[n:])
		if n += more; more == 0 && err != nil {
			return 0, 0, err
		}
		if end := bytes.Index(p[from:n], []byte("\n\r\n")); end >= 0 {
			return n, from + end + 3, nil
		}
		firstLine, _, whole := bytes.Cut(p[:n], []byte("\n"))
		if whole && !bytes.HasSuffix(firstLine, []byte(" HTTP/1.1\r")) || bytes.Contains(p[from:n], []byte("\n\n")) {
			break // net/http may have something to say before more comes
		}
	}
	return n, 0, nil
}

// renewIdleDeadline resets a timer once in a while, not for each hit, and so
// lets a connection idle for up to that while longer.
func (c *Conn) renewIdleDeadline() {
	if time.Until(c.renewAt) <= 0 {
		c.renewAt = time.Now().Add(c.server.IdleTimeout / 64)
		_ = c.SetReadDeadline(c.renewAt.Add(c.server.IdleTimeout))
	}
}
