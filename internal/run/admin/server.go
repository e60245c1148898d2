// Package admin is a node's admin port: health checks, metrics, the JSON API
// and the dashboard. It also holds the API's client.
package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/survey"
)

const (
	apiPrefix   = "/api/v1/"
	callTimeout = time.Minute
)

// Node is the edge or coordinator behind an admin port.
type Node interface {
	Ready() bool
	Edges() survey.Edges
	Status(context.Context, *api.StatusRequest) (*api.StatusResponse, error)
	Explain(context.Context, *api.ExplainRequest) (*api.ExplainResponse, error)
	Purge(context.Context, *api.PurgeRequest) (*api.PurgeResponse, error)
	DrainRegion(context.Context, *api.DrainRequest) (*api.DrainResponse, error)
}

// Server is a listening admin port.
type Server struct {
	http     *http.Server
	addr     string
	log      *slog.Logger
	node     atomic.Pointer[Node] // nil while it starts
	draining atomic.Bool
	proxies  atomic.Pointer[[]netip.Prefix]
	// countsObjects says that the edges' capacities are not in bytes.
	countsObjects bool
	warmers       warmers
}

// CheckBind refuses an admin address that strangers could use.
func CheckBind(cfg *config.Config) error {
	if cfg.Admin == "" || cfg.AdminToken != "" || cfg.AdminTokenFile != "" || identity.IsLoopback(cfg.Admin) {
		return nil
	}
	return fmt.Errorf("admin: %s is not a loopback address, so it needs an admin token (--admin-token-file or COVEY_ADMIN_TOKEN)", cfg.Admin)
}

// Listen serves on cfg's admin address. The node counts as starting until Attach.
func Listen(cfg *config.Config, metrics prometheus.Gatherer, log *slog.Logger) (*Server, error) {
	if err := CheckBind(cfg); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", cfg.Admin)
	if err != nil {
		return nil, fmt.Errorf("admin: %w", err)
	}
	s := &Server{addr: listener.Addr().String(), log: log, countsObjects: cfg.CapacityObjects > 0}
	s.Reload(cfg)
	s.http = &http.Server{
		Handler:        s.routes(cfg, metrics),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   2 * callTimeout,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 32 << 10,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	go func() {
		if err := s.http.Serve(s.proxied(listener)); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the admin port stopped", "error", err)
		}
	}()
	return s, nil
}

func (s *Server) routes(cfg *config.Config, metrics prometheus.Gatherer) http.Handler {
	g := newGuard(cfg)
	mux := http.NewServeMux()
	// Probes come with any Host and no token, and learn nothing but a status.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.readiness)
	mux.Handle("GET /metrics", g.private(promhttp.HandlerFor(metrics, promhttp.HandlerOpts{
		ErrorLog:      slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
		ErrorHandling: promhttp.ContinueOnError,
	})))
	mux.Handle("GET "+apiPrefix+"status", g.private(s.withNode(s.serveStatus)))
	mux.Handle("GET "+apiPrefix+"explain", g.private(s.withNode(serveExplain)))
	mux.Handle("GET "+apiPrefix+"top", g.private(s.withNode(serveTop)))
	mux.Handle("GET "+apiPrefix+"objects", g.private(s.withNode(serveList)))
	mux.Handle("GET "+apiPrefix+"tail", g.private(s.whenStarted(serveTail)))
	mux.Handle("POST "+apiPrefix+"warm", g.private(s.whenStarted(s.serveWarm)))
	mux.Handle("POST "+apiPrefix+"sitemap", g.private(s.whenStarted(s.serveSitemap)))
	mux.Handle("POST "+apiPrefix+"purge", g.private(s.withNode(s.servePurge)))
	mux.Handle("PUT "+apiPrefix+"regions/{name}/drain", g.private(s.withNode(s.serveDrain)))
	mux.Handle("DELETE "+apiPrefix+"regions/{name}/drain", g.private(s.withNode(s.serveDrain)))
	if cfg.Pprof {
		// Not pprof.Cmdline: the command line can hold the cluster's secret.
		mux.Handle("GET /debug/pprof/", g.private(http.HandlerFunc(pprof.Index)))
		mux.Handle("GET /debug/pprof/profile", g.private(http.HandlerFunc(pprof.Profile)))
		mux.Handle("GET /debug/pprof/trace", g.private(http.HandlerFunc(pprof.Trace)))
	}
	files := g.public(dashboard())
	mux.Handle("GET /{$}", files)
	mux.Handle("GET /{file}", files)
	return withSafetyHeaders(mux)
}

// withNode is whenStarted for a call that must end within callTimeout.
func (s *Server) withNode(serve func(http.ResponseWriter, *http.Request, Node)) http.Handler {
	return s.whenStarted(func(w http.ResponseWriter, r *http.Request, node Node) {
		ctx, cancel := context.WithTimeout(r.Context(), callTimeout)
		defer cancel()
		serve(w, r.WithContext(ctx), node)
	})
}

func (s *Server) whenStarted(serve func(http.ResponseWriter, *http.Request, Node)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		node := s.node.Load()
		if node == nil {
			writeError(w, http.StatusServiceUnavailable, "the node is still starting")
			return
		}
		serve(w, r, *node)
	})
}

func (s *Server) readiness(w http.ResponseWriter, _ *http.Request) {
	switch node := s.node.Load(); {
	case s.draining.Load():
		http.Error(w, "draining", http.StatusServiceUnavailable)
	case node == nil || !(*node).Ready():
		http.Error(w, "starting", http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ready")
	}
}

// Attach puts the started node behind the port.
func (s *Server) Attach(node Node) { s.node.Store(&node) }

// Draining turns readiness off for good.
func (s *Server) Draining() { s.draining.Store(true) }

// Addr returns the bound address.
func (s *Server) Addr() string { return s.addr }

// Close stops serving at once.
func (s *Server) Close() error { return s.http.Close() }
