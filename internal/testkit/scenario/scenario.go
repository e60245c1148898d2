// Package scenario is the harness for tests of a whole cluster: a scripted origin, real edges on loopback
// sockets, and clients for each protocol. A test orders events with barriers and never sleeps.
//
//	s := scenario.Start(t, scenario.Setup{Edges: 2})
//	s.Origin.Reply("/a", "hello", "Cache-Control: max-age=60")
//	s.Get("/a").Expect(200, "hello").ExpectCache("fwd=uri-miss")
//	s.Get("/a").ExpectCache("hit")
//	s.Origin.ExpectCount("/a", 1)
package scenario

import (
	"bytes"
	"cmp"
	"encoding/json"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	dto "github.com/prometheus/client_model/go"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
)

// Host is the site that clients ask for, unless a request names another in a Host field.
const Host = "site.test"

// patience is how long anything may take before the test is taken to hang. It is no measure of speed.
const patience = 60 * time.Second

// Setup describes a cluster. The zero value is one edge with default settings.
type Setup struct {
	Edges int
	// Configure changes every node's settings. The scripted origin is already in cfg.Origin.
	Configure func(cfg *config.Config)
}

// Scenario is a running cluster with its origin. Its own Get, Do and Go use the first edge over HTTP/1.1,
// or the route that EachRoute has chosen.
type Scenario struct {
	*Client
	Cluster *local.Cluster
	Origin  *Origin

	t   testing.TB
	log *logBuffer
}

// Start starts a cluster that ends with the test, and must then have released every body. If the test fails, the
// nodes' log is shown.
func Start(t testing.TB, setup Setup) *Scenario {
	t.Helper()
	s := &Scenario{t: t, Origin: NewOrigin(t), log: newLog(t)}
	cfg := settings(s.Origin)
	if setup.Configure != nil {
		setup.Configure(&cfg)
	}
	var err error
	if s.Cluster, err = local.Start(t.Context(), &cfg, max(setup.Edges, 1), slog.New(slog.NewTextHandler(s.log, nil))); err != nil {
		t.Fatalf("starting the cluster: %v", err)
	}
	first := s.Cluster.Edges()
	t.Cleanup(func() {
		edges := append(s.Cluster.Edges(), first...)
		_ = s.Cluster.Close()
		s.awaitRelease(edges)
	})
	s.Client = s.Via(s.Edge(0), HTTP1)
	return s
}

func settings(origin *Origin) config.Config {
	cfg := config.Default()
	cfg.Origin = []config.Origin{origin.Address()}
	cfg.TLSListen, cfg.Plans, cfg.WarmUp = "127.0.0.1:0", true, 0
	cfg.HTTPServer = cmp.Or(os.Getenv("COVEY_HTTP_SERVER"), cfg.HTTPServer) // To run every scenario on the stock server.
	// A busy machine must not look like a dead node.
	cfg.LocateTimeout, cfg.PeerTimeout, cfg.PurgeTimeout, cfg.RegionTimeout = patience, patience, patience, patience
	return cfg
}

func (s *Scenario) awaitRelease(closed []*local.Edge) {
	if !s.t.Failed() {
		s.Await("no body of the closed edges is referenced", func() bool { return s.sum(closed, "covey_memory_loose_bytes", nil) == 0 })
	}
}

// EachRoute runs a test for each way that a request can reach the edge that holds its object: directly over each
// protocol, through another edge, and through the stock HTTP/2 server. All but the last share one cluster, each
// with a host name and script of its own.
func EachRoute(t *testing.T, setup Setup, test func(t *testing.T, s *Scenario)) {
	t.Helper()
	start := func(edges int, server string) *Scenario {
		return Start(t, Setup{Edges: max(setup.Edges, edges), Configure: func(cfg *config.Config) {
			cfg.Placement, cfg.PagePull = "url-hash", false // An object's holder must not depend on who asks.
			cfg.HTTPServer = cmp.Or(server, cfg.HTTPServer)
			if setup.Configure != nil {
				setup.Configure(cfg)
			}
		}})
	}
	shared := start(2, "")
	run := func(name string, protocol Protocol, edgeFor func(*Scenario, string) *local.Edge) {
		t.Run(name, func(t *testing.T) {
			host := name + "." + Host
			s := &Scenario{t: t, Cluster: shared.Cluster, Origin: shared.Origin.forHost(t, host), log: shared.log}
			s.Client = newClient(t, host, protocol, func(target string) *local.Edge { return edgeFor(s, target) })
			test(t, s)
		})
	}
	for _, protocol := range Protocols {
		run(string(protocol), protocol, (*Scenario).Holder)
	}
	run("hop", HTTP1, (*Scenario).NonHolder)
	shared = start(1, "stock")
	run("h2-stock", HTTP2, (*Scenario).Holder)
}

// Edge returns the i-th running edge, from 0.
func (s *Scenario) Edge(i int) *local.Edge { return s.Cluster.Edges()[i] }

// Via returns a client that sends everything to one edge.
func (s *Scenario) Via(e *local.Edge, protocol Protocol) *Client {
	host := Host
	if s.Client != nil {
		host = s.host
	}
	return newClient(s.t, host, protocol, func(string) *local.Edge { return e })
}

// Holder returns the edge that serves a target. It asks for a plan, which places the object if it is new.
func (s *Scenario) Holder(target string) *local.Edge {
	s.t.Helper()
	edges := s.Cluster.Edges()
	if len(edges) == 1 {
		return edges[0]
	}
	url := "http://" + s.host + target
	question, _ := json.Marshal(struct {
		Page    string   `json:"page"`
		Objects []string `json:"objects"`
	}{url, []string{url}})
	asker := s.Via(edges[0], HTTP1)
	defer asker.Close()
	reply := asker.Do(http.MethodPost, "/.well-known/covey/plan", bytes.NewReader(question), "Content-Type: application/json")
	var plan struct{ Edges []string }
	if json.Unmarshal([]byte(reply.Body), &plan) == nil && len(plan.Edges) == 1 {
		for _, e := range edges {
			if e.ID() == plan.Edges[0] {
				return e
			}
		}
	}
	s.t.Errorf("no holder of %s in the plan: %d %s %v", url, reply.Status, reply.Body, reply.Err)
	return edges[0]
}

// NonHolder returns an edge from which a request for a target takes a peer hop.
func (s *Scenario) NonHolder(target string) *local.Edge {
	s.t.Helper()
	holder := s.Holder(target)
	for _, e := range s.Cluster.Edges() {
		if e != holder {
			return e
		}
	}
	s.t.Error("a peer hop needs two edges")
	return holder
}

// Await blocks until a condition holds. It is for states that no response or barrier announces.
func (s *Scenario) Await(what string, holds func() bool) {
	s.t.Helper()
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for giveUp := time.After(patience); !holds(); {
		select {
		case <-poll.C:
		case <-giveUp:
			s.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// AwaitWaiters blocks until n requests in the cluster are waiting for the headers of another's fetch.
func (s *Scenario) AwaitWaiters(n int) {
	s.t.Helper()
	s.Await("requests wait for a fill", func() bool { return s.Metric("covey_fill_waiters") == float64(n) })
}

// AwaitNoFills blocks until no edge is fetching for its store.
func (s *Scenario) AwaitNoFills() {
	s.t.Helper()
	s.Await("all fills have ended", func() bool { return s.Metric("covey_fills_active") == 0 })
}

// Metric sums a counter or gauge, or a histogram's count, over all edges. Labels are given as "name=value".
func (s *Scenario) Metric(name string, labels ...string) float64 {
	s.t.Helper()
	return s.sum(s.Cluster.Edges(), name, labels)
}

func (s *Scenario) sum(edges []*local.Edge, name string, labels []string) (sum float64) {
	s.t.Helper()
	for _, e := range edges {
		families, err := e.Metrics.Gather()
		if err != nil {
			s.t.Errorf("gathering metrics: %v", err)
		}
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if family.GetName() == name && hasLabels(m, labels) {
					sum += m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
				}
			}
		}
	}
	return sum
}

func hasLabels(m *dto.Metric, labels []string) bool {
	found := 0
	for _, pair := range m.GetLabel() {
		for _, label := range labels {
			if label == pair.GetName()+"="+pair.GetValue() {
				found++
			}
		}
	}
	return found == len(labels)
}

// Log returns what the nodes have logged.
func (s *Scenario) Log() string { return s.log.String() }

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

// newLog returns a log that is shown if the test fails.
func newLog(t testing.TB) *logBuffer {
	b := new(logBuffer)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the nodes' log:\n%s", b)
		}
	})
	return b
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// addFields adds fields written as "Name: value".
func addFields(h http.Header, fields []string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ":")
		h.Add(name, strings.TrimSpace(value))
	}
}
