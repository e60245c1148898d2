package edge_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestReloadKeepsWhichOriginsAreDown(t *testing.T) {
	t.Parallel()
	for _, healthPath := range []string{"", "/health"} {
		sick, well := scenario.NewOrigin(t), scenario.NewOrigin(t)
		well.Reply("*", "well", "Cache-Control: no-store")
		sick.Handle("*", scenario.Respond(503, "ill"))
		var settings config.Config
		s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
			cfg.Origin = []config.Origin{sick.Address(), well.Address()}
			cfg.HealthPath, cfg.HealthInterval = healthPath, time.Hour
			settings = *cfg
		}})
		isDown := func() bool { return s.Metric("covey_origin_up", "origin="+sick.Address().String()) == 0 }
		s.Await("the origin is down", func() bool { s.Get("/a"); return isDown() })
		sick.Handle("/health", scenario.After(s.Barrier(), scenario.Die)) // No later probe tells anything.
		for _, change := range []func(*config.Config){
			func(*config.Config) {}, func(cfg *config.Config) { cfg.OriginTimeout *= 2 }, func(cfg *config.Config) { cfg.OriginHost = "app.internal" },
		} {
			next := settings
			change(&next)
			if err := s.Edge(0).Reload(&next); err != nil || !isDown() {
				t.Fatalf("after a reload (%v) the origin counts as up", err)
			}
			s.Do("POST", "/order", strings.NewReader("x")).Expect(200, "well")
		}
	}
}

func postMany(s *scenario.Scenario, n int) (calls []*scenario.Call) {
	for i := range n {
		calls = append(calls, s.Send(s.NewRequest("POST", fmt.Sprint("/", i), strings.NewReader("order"))))
	}
	return calls
}

func TestFullBacklogOfAUnixSocketIsWaitedFor(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "s")
	ln, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	raw, _ := ln.SyscallConn()
	_ = raw.Control(func(fd uintptr) { _ = syscall.Listen(int(fd), 1) })
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Origin, cfg.ConnectTimeout = []config.Origin{{Scheme: "http", Socket: path}}, time.Minute
	}})
	calls := postMany(s, 20)
	s.Await("the backlog is full", func() bool {
		return s.Metric("covey_origin_connection_uses_total") >= 2 && s.Metric("covey_client_connections") == 20
	})
	server := &http.Server{Handler: scenario.Respond(200, "done")}
	go func() { _ = server.Serve(ln) }()
	defer server.Close()
	for _, response := range scenario.FinishAll(calls...) {
		response.Expect(200, "done")
	}
}

func serveH2C(t *testing.T, streams int, handler http.HandlerFunc) config.Origin {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols, server.Config.HTTP2 = new(http.Protocols), &http.HTTP2Config{MaxConcurrentStreams: streams}
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)
	return config.Origin{Scheme: "h2c", Host: server.Listener.Addr().String()}
}

func TestHTTP2OriginWithFewStreamsIsNotOverrun(t *testing.T) {
	t.Parallel()
	const crowd = 20
	var arrived atomic.Int64
	all := make(chan struct{})
	origin := serveH2C(t, 2, func(w http.ResponseWriter, r *http.Request) {
		if arrived.Add(1) == crowd {
			close(all)
		}
		select {
		case <-all:
			_, _ = io.Copy(w, r.Body)
		case <-r.Context().Done():
		}
	})
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Origin, cfg.ConnectTimeout = []config.Origin{origin}, time.Minute
	}})
	for _, response := range scenario.FinishAll(postMany(s, crowd)...) {
		response.Expect(200, "order")
	}
}

// brief stands for every timeout. A silence has to be real, since it is the sockets' timers that are tried.
const brief = 700 * time.Millisecond

func withBriefTimeouts(cfg *config.Config) {
	cfg.OriginTimeout, cfg.ClientTimeout, cfg.IdleTimeout = brief, brief, brief
}

func TestQuietFeedOutlastsEveryTimeout(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{Configure: withBriefTimeouts}, func(_ *testing.T, s *scenario.Scenario) {
		quiet := s.Barrier()
		var calls []*scenario.Call
		for i, field := range []string{"Content-Type: text/event-stream", "Content-Type: application/x-ndjson", "X-Accel-Buffering: no"} {
			s.Origin.Handle(fmt.Sprint("/", i), func(w http.ResponseWriter, _ *http.Request) {
				scenario.Begin(w, "one", field)
				quiet.Wait()
				scenario.Send(w, "two")
			})
			calls = append(calls, s.Go(fmt.Sprint("/", i)).ExpectNext("one"))
		}
		time.AfterFunc(2*brief, quiet.Open)
		for _, response := range scenario.FinishAll(calls...) {
			response.Expect(200, "onetwo")
		}
	})
}

func TestQuietCallOutlastsEveryTimeout(t *testing.T) {
	t.Parallel()
	origin := serveH2C(t, 100, func(w http.ResponseWriter, r *http.Request) {
		message, _ := io.ReadAll(r.Body)
		scenario.Begin(w, string(message), "Content-Type: application/grpc")
	})
	var calls []*scenario.Call
	for _, server := range []string{"covey", "stock"} {
		s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
			withBriefTimeouts(cfg)
			cfg.Origin, cfg.HTTPServer = []config.Origin{origin}, server
		}})
		for _, protocol := range []scenario.Protocol{scenario.H2C, scenario.HTTP2, scenario.HTTP3} {
			body, speak := io.Pipe()
			time.AfterFunc(3*brief, func() { _, _ = io.WriteString(speak, "at last"); speak.Close() })
			client := s.Via(s.Edge(0), protocol)
			calls = append(calls, client.Send(client.NewRequest("POST", "/Service/Watch", body, "Content-Type: application/grpc")))
		}
	}
	for _, response := range scenario.FinishAll(calls...) {
		response.Expect(200, "at last")
	}
}
