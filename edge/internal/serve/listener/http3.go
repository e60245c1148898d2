package listener

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/covey-cdn/covey/internal/socket"
	"github.com/covey-cdn/covey/internal/wait"
)

// quicCloseGrace is the time that QUIC connections get to tell their clients
// that they are closed, before the socket goes.
const quicCloseGrace = 250 * time.Millisecond

// quicQuiet, and some round trips, is how long a connection must have sent nothing
// for its responses to count as delivered. A lost packet is sent again sooner.
const quicQuiet = 250 * time.Millisecond

// requestsKey finds a connection's count of running handlers in its context.
type requestsKey struct{}

func (s *Server) serveHTTP3(handler http.Handler) {
	limits := s.cfg.Limits
	draining, drain := context.WithCancel(context.Background())
	h3 := &http3.Server{
		MaxHeaderBytes:    limits.MaxHeaderBytes,
		ReadHeaderTimeout: limits.HeaderTimeout,
		IdleTimeout:       limits.IdleTimeout,
		ConnContext: func(ctx context.Context, conn *quic.Conn) context.Context {
			requests := new(atomic.Int32)
			forget := context.AfterFunc(draining, func() { closeWhenIdle(conn, requests) })
			s.quicConns.Store(conn, nil)
			context.AfterFunc(ctx, func() {
				forget()
				s.quicConns.Delete(conn)
			})
			return context.WithValue(ctx, requestsKey{}, requests)
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests := r.Context().Value(requestsKey{}).(*atomic.Int32)
			requests.Add(1)
			defer requests.Add(-1)
			handler.ServeHTTP(w, r)
		}),
	}
	s.shutdowns = append(s.shutdowns, func(ctx context.Context) error {
		drain()
		return s.shutdownHTTP3(ctx, h3)
	})
	s.accept(func() error { return h3.ServeListener(s.quic) })
}

// Yield leaves the UDP port to another process, once Shutdown has begun. The HTTP/3 connections that are open go on,
// where the system allows it.
func (s *Server) Yield() {
	if s.udp == nil {
		return
	}
	var flows []socket.Flow
	for key := range s.quicConns.Range {
		conn := key.(*quic.Conn)
		flows = append(flows, socket.Flow{Local: conn.LocalAddr().(*net.UDPAddr), Remote: conn.RemoteAddr().(*net.UDPAddr)})
	}
	if err := socket.KeepOnly(s.udp.Conn, flows); err != nil {
		s.cfg.Logger.Warn("HTTP/3 connections cannot outlast the restart", "error", err)
		s.udp.Close()
	}
}

// closeWhenIdle ends a connection that has nothing left to deliver. quic-go
// leaves that to the client, which may ignore the GOAWAY, or be gone.
func closeWhenIdle(conn *quic.Conn, requests *atomic.Int32) {
	for {
		before, wasIdle := conn.ConnectionStats(), requests.Load() == 0
		if wait.For(conn.Context(), quicQuiet+4*(before.SmoothedRTT+before.MeanDeviation)) != nil {
			return
		}
		if wasIdle && requests.Load() == 0 && conn.ConnectionStats().PacketsSent == before.PacketsSent {
			_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "")
			return
		}
	}
}

// shutdownHTTP3 keeps to the deadline, which quic-go does not: it waits for
// handlers even after it has closed their connections.
func (s *Server) shutdownHTTP3(ctx context.Context, h3 *http3.Server) error {
	s.quic.Close()
	done := make(chan error, 1)
	go func() { done <- h3.Shutdown(ctx) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return cmp.Or(err, ctx.Err())
	case <-time.After(quicCloseGrace):
	}
	return ctx.Err()
}
