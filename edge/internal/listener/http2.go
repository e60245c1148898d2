package listener

import (
	"crypto/tls"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/h2"
)

// useOwnHTTP2 makes server pass its HTTP/2 connections to package h2.
func (s *Server) useOwnHTTP2(server *http.Server, handler guard) {
	limits := s.cfg.Limits
	cfg := h2.Config{
		Handler:        handler.next,
		Hit:            s.cfg.Hit,
		Trusted:        s.cfg.Peers,
		MaxStreams:     s.maxStreams(),
		MaxHeaderBytes: limits.MaxHeaderBytes,
		HeaderTimeout:  limits.HeaderTimeout,
		IdleTimeout:    limits.IdleTimeout,
		StallTimeout:   limits.StallTimeout,
		Logger:         s.cfg.Logger,
	}
	if handler.altSvc != nil {
		cfg.AltSvc = handler.altSvc[0]
		cfg.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Alt-Svc"] = handler.altSvc
			handler.next.ServeHTTP(w, r)
		})
	}
	own := h2.NewServer(cfg)
	s.shutdowns = append(s.shutdowns, own.Shutdown)

	server.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){
		"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) { own.ServeConn(conn, nil) },
	}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 2 {
			servePreface(own, w, r)
		} else {
			handler.ServeHTTP(w, r)
		}
	})
}

// servePreface takes over a cleartext connection. net/http has read the first
// half of HTTP/2's preface as a request, the only one it lets through with
// that version.
func servePreface(own *h2.Server, w http.ResponseWriter, r *http.Request) {
	if r.TLS != nil || len(r.Header) > 0 {
		http.Error(w, "malformed HTTP/2 preface", http.StatusBadRequest)
		return
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	rest, _ := buffered.Peek(buffered.Reader.Buffered())
	// A new goroutine lets go of net/http's buffers.
	go own.ServeConn(conn, append([]byte("PRI * HTTP/2.0\r\n\r\n"), rest...))
}
