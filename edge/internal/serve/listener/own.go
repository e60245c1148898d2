package listener

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/serve/h1"
	"github.com/covey-cdn/covey/edge/internal/serve/h2"
	"github.com/covey-cdn/covey/internal/stack"
)

// ownServers are the servers of one TCP port that answer hits by themselves:
// package h2, and package h1 beneath net/http.
type ownServers struct {
	h1   *h1.Server
	h2   *h2.Server
	http *http.Server
	// ln is what net/http accepts from.
	ln net.Listener
}

// serveOwn serves a port, with TLS unless config is nil.
func (s *Server) serveOwn(port net.Listener, config *tls.Config, handler guard) {
	limits, altSvc, multiplexed := s.cfg.Limits, "", handler.next
	if handler.altSvc != nil {
		altSvc = handler.altSvc[0]
		multiplexed = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Alt-Svc"] = handler.altSvc
			handler.next.ServeHTTP(w, r)
		})
	}
	own := &ownServers{
		h1: &h1.Server{
			Hit: s.cfg.Hit, AltSvc: altSvc, Logger: s.cfg.Logger,
			MaxHeaderBytes: limits.MaxHeaderBytes, HeaderTimeout: limits.HeaderTimeout, IdleTimeout: limits.IdleTimeout,
		},
		h2: h2.NewServer(h2.Config{
			Handler: multiplexed, Hit: s.cfg.Hit, AltSvc: altSvc, Logger: s.cfg.Logger,
			Trusted: s.cfg.Peers, MaxStreams: s.maxStreams(), StallTimeout: limits.StallTimeout,
			MaxHeaderBytes: limits.MaxHeaderBytes, HeaderTimeout: limits.HeaderTimeout, IdleTimeout: limits.IdleTimeout,
		}),
	}
	own.http = s.httpServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 2 {
			own.servePreface(w, r)
		} else {
			handler.ServeHTTP(w, r)
		}
	}))
	own.http.ConnState = func(conn net.Conn, state http.ConnState) {
		s.arrivals.track(conn, state)
		h1.Track(conn, state)
	}
	if config == nil {
		own.ln = plainListener{port, own.h1}
	} else {
		own.ln = s.listenTLS(port, config, own)
	}
	s.shutdowns = append(s.shutdowns, own.h2.Shutdown, own.shutdownHTTP1)
	s.accept(func() error { return own.http.Serve(own.ln) })
}

func (o *ownServers) shutdownHTTP1(ctx context.Context) error {
	defer o.http.Close()
	o.ln.Close()
	err := o.h1.Drain(ctx)
	return cmp.Or(err, o.http.Shutdown(ctx))
}

// servePreface takes over a cleartext connection. net/http has read the first
// half of HTTP/2's preface as a request, the only one it lets through with
// that version.
func (o *ownServers) servePreface(w http.ResponseWriter, r *http.Request) {
	if r.TLS != nil || len(r.Header) > 0 {
		http.Error(w, "malformed HTTP/2 preface", http.StatusBadRequest)
		return
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	rest, _ := buffered.Peek(buffered.Reader.Buffered())
	transport, unread := conn.(*h1.Conn).Unwrap()
	// A new goroutine lets go of net/http's buffers.
	go o.h2.ServeConn(transport, slices.Concat([]byte("PRI * HTTP/2.0\r\n\r\n"), rest, unread))
}

type plainListener struct {
	net.Listener
	h1 *h1.Server
}

func (l plainListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return l.h1.Wrap(conn), nil
}

// listenTLS makes the handshakes, serves the connections that chose HTTP/2,
// and yields those that chose HTTP/1.1.
func (s *Server) listenTLS(port net.Listener, config *tls.Config, own *ownServers) net.Listener {
	return s.stage(port, func(conn net.Conn, l *stagedListener) { go s.handshake(tls.Server(conn, config), l, own) })
}

func (s *Server) handshake(conn *tls.Conn, l *stagedListener, own *ownServers) {
	stack.Grow()
	ctx, cancel := context.WithTimeout(l.open, s.cfg.Limits.HeaderTimeout)
	err := conn.HandshakeContext(ctx)
	cancel()
	if notTLS, ok := errors.AsType[tls.RecordHeaderError](err); ok && notTLS.Conn != nil {
		_, _ = io.WriteString(notTLS.Conn, "HTTP/1.0 400 Bad Request\r\n\r\nThis port speaks HTTPS.\n")
	}
	switch protocol := conn.ConnectionState().NegotiatedProtocol; {
	case err != nil:
		s.cfg.Logger.Debug("TLS handshake failed", "client", conn.RemoteAddr(), "error", err)
		conn.Close()
	case protocol == "h2":
		s.arrivals.remove(conn) // its server lets a first request through
		// A new goroutine lets go of the large stack that a handshake needs.
		go own.h2.ServeConn(conn, nil)
	case protocol == "http/1.1", protocol == "":
		l.yield(accepted{conn: own.h1.Wrap(conn)})
	default:
		conn.Close() // an ACME challenge ends with the handshake
	}
}
