// Package listener binds an edge's ports and serves one http.Handler on
// HTTP/1.1, HTTP/2 and HTTP/3, with the same limits on each.
//
// A handler that cannot finish a response panics with http.ErrAbortHandler:
// the client then sees an error, never a short success.
package listener

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"syscall"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/sync/errgroup"
)

// altSvcSeconds is short, so that browsers soon forget an edge that left.
const altSvcSeconds = 3600

// Server is a set of bound ports.
type Server struct {
	cfg           Config
	plain, secure *net.TCPListener
	udp           *quic.Transport
	quic          *quic.Listener
	udpSocket     *net.UDPConn
	quicConns     sync.Map // has each open *quic.Conn as a key

	admission *admission
	arrivals  *arrivals
	shutdowns []func(context.Context) error
	accepting sync.WaitGroup
}

// Listen binds cfg's addresses. Clients wait in the backlog until Serve.
func Listen(cfg Config) (*Server, error) {
	cfg.Limits = cfg.Limits.withDefaults()
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Server{cfg: cfg, admission: newAdmission(cfg.Limits.MaxConnections, cfg.Logger), arrivals: newArrivals()}
	if err := s.bind(); err != nil {
		s.closePorts()
		return nil, err
	}
	return s, nil
}

func (s *Server) bind() (err error) {
	if s.cfg.Plain != "" {
		if s.plain, err = bindTCP(s.cfg.Plain); err != nil {
			return err
		}
	}
	if s.cfg.TLS == "" {
		return nil
	}
	if s.cfg.NoHTTP3 {
		s.secure, err = bindTCP(s.cfg.TLS)
		return err
	}
	if s.secure, s.udpSocket, err = bindPair(s.cfg.TLS); err != nil {
		return err
	}
	s.udp = s.admission.quicTransport(s.udpSocket)
	s.udp.StatelessResetKey = (*quic.StatelessResetKey)(s.cfg.ResetKey)
	// 0-RTT stays off: early data can be replayed.
	s.quic, err = s.udp.Listen(http3.ConfigureTLSConfig(s.cfg.TLSConfig), &quic.Config{
		HandshakeIdleTimeout: s.cfg.Limits.HeaderTimeout,
		MaxIdleTimeout:       s.cfg.Limits.IdleTimeout,
		// QUIC would take a quiet response for a dead connection. HTTP/3 closes those that have no request.
		KeepAlivePeriod:    s.cfg.Limits.IdleTimeout / 2,
		MaxIncomingStreams: int64(s.maxStreams()),
	})
	return err
}

// PlainAddr is the bound cleartext address, or "" if there is none.
func (s *Server) PlainAddr() string { return addrOf(s.plain) }

// TLSAddr is the bound TLS and HTTP/3 address, or "" if there is none.
func (s *Server) TLSAddr() string { return addrOf(s.secure) }

// Connections is the number that are open, on all ports.
func (s *Server) Connections() int { return int(s.admission.open.Load()) }

func addrOf(ln *net.TCPListener) string {
	if ln == nil {
		return ""
	}
	return ln.Addr().String()
}

// Serve starts answering requests with handler, and returns at once.
func (s *Server) Serve(handler http.Handler) {
	guarded := guard{next: handler, log: s.cfg.Logger, stall: s.cfg.Limits.StallTimeout}
	if s.plain != nil {
		s.serveTCP(s.plain, nil, guarded)
	}
	if s.quic != nil {
		s.serveHTTP3(guarded)
	}
	if s.secure != nil {
		config := s.cfg.TLSConfig.Clone()
		config.NextProtos = append([]string{"h2", "http/1.1"}, config.NextProtos...)
		guarded.altSvc = s.altSvc()
		s.serveTCP(s.secure, config, guarded)
	}
}

// maxStreams is the number of concurrent requests on one HTTP/2 or HTTP/3
// connection: enough for a large page in one burst, or for a peer's clients.
func (s *Server) maxStreams() int {
	if s.cfg.Peers {
		return 1000
	}
	return 250
}

func (s *Server) altSvc() []string {
	if s.quic == nil {
		return nil
	}
	port := cmp.Or(s.cfg.AltSvcPort, s.secure.Addr().(*net.TCPAddr).Port)
	return []string{fmt.Sprintf(`h3=":%d"; ma=%d`, port, altSvcSeconds)}
}

// serveTCP serves a port, with TLS unless config is nil.
func (s *Server) serveTCP(port *net.TCPListener, config *tls.Config, handler guard) {
	var ln net.Listener = tcpListener{port, s.admission, s.arrivals, s.cfg.Limits.StallTimeout}
	if s.cfg.IsProxy != nil {
		ln = s.listenProxied(ln)
	}
	if !s.cfg.Stock {
		s.serveOwn(ln, config, handler)
		return
	}
	if config != nil {
		ln = tls.NewListener(ln, config)
	}
	server := s.httpServer(handler)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	server.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: s.maxStreams()}
	s.shutdowns = append(s.shutdowns, func(ctx context.Context) error {
		defer server.Close()
		return server.Shutdown(ctx)
	})
	s.accept(func() error { return server.Serve(ln) })
}

// httpServer returns net/http's server for HTTP/1.1.
func (s *Server) httpServer(handler http.Handler) *http.Server {
	server := &http.Server{
		Handler:           handler,
		ConnContext:       withSocket,
		Protocols:         new(http.Protocols),
		ConnState:         s.arrivals.track,
		MaxHeaderBytes:    s.cfg.Limits.MaxHeaderBytes,
		ReadHeaderTimeout: s.cfg.Limits.HeaderTimeout,
		IdleTimeout:       s.cfg.Limits.IdleTimeout,
		// This bounds net/http's own read of a body that no handler has touched.
		// A handler's first read replaces it (see stallBody).
		ReadTimeout: s.cfg.Limits.HeaderTimeout + s.cfg.Limits.StallTimeout,
		// Failed handshakes are the internet's background noise.
		ErrorLog: slog.NewLogLogger(s.cfg.Logger.Handler(), slog.LevelDebug),
	}
	server.DisableGeneralOptionsHandler = true // OPTIONS * is for the origin to answer, as on the other servers.
	server.Protocols.SetHTTP1(true)
	return server
}

func (s *Server) accept(loop func() error) {
	s.accepting.Go(func() {
		if err := loop(); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			s.cfg.Logger.Error("listener stopped", "error", err)
		}
	})
}

// Shutdown stops accepting, lets requests under way finish, and cuts off what
// remains when ctx ends, in which case it returns ctx's error. With a context
// that has already ended, it closes everything at once.
func (s *Server) Shutdown(ctx context.Context) error {
	s.closeTCP()
	s.arrivals.settle(ctx)
	var group errgroup.Group
	for _, shutdown := range s.shutdowns {
		group.Go(func() error { return shutdown(ctx) })
	}
	err := group.Wait()
	s.closePorts()
	s.accepting.Wait()
	return err
}

func (s *Server) tcpPorts() []*net.TCPListener {
	return slices.DeleteFunc([]*net.TCPListener{s.plain, s.secure}, func(ln *net.TCPListener) bool { return ln == nil })
}

// Sockets returns the bound ports, for a restart to keep open.
func (s *Server) Sockets() (sockets []syscall.Conn) {
	for _, ln := range s.tcpPorts() {
		sockets = append(sockets, ln)
	}
	if s.udpSocket != nil {
		sockets = append(sockets, s.udpSocket)
	}
	return sockets
}

func (s *Server) closeTCP() {
	for _, ln := range s.tcpPorts() {
		ln.Close()
	}
}

func (s *Server) closePorts() {
	s.closeTCP()
	if s.udp != nil {
		s.udp.Close()
		s.udp.Conn.Close()
	}
}
