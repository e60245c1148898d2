package edge_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"runtime/pprof"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// echoPaths makes every path a cacheable object whose body is the path.
func echoPaths(s *scenario.Scenario) {
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(http.StatusOK, r.URL.Path, "Cache-Control: max-age=3600")(w, r)
	})
}

// viewPage loads a small page as a browser would.
func viewPage(c *scenario.Client, page int) {
	document := fmt.Sprint("/page", page)
	c.Get(document, "Sec-Fetch-Dest: document").Expect(http.StatusOK, document)
	for i := range 3 {
		object := fmt.Sprint(document, "/", i)
		c.Get(object, "Referer: "+c.URL(document)).Expect(http.StatusOK, object)
	}
}

func TestNoRequestFailsWhileNodesComeAndGo(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 3})
	echoPaths(s)
	entry, ctx := s.Via(s.Edge(0), scenario.H2C), t.Context()
	var views atomic.Int64
	var done atomic.Bool
	var load sync.WaitGroup
	for range 2 {
		load.Go(func() {
			for !done.Load() {
				viewPage(entry, int(views.Add(1)%12))
			}
		})
	}
	defer load.Wait()
	defer done.Store(true)
	add := func() error { _, err := s.Cluster.AddEdge(ctx); return err }
	for i, change := range []func() error{
		add,
		func() error { return s.Cluster.DrainEdge(ctx, s.Edge(1)) },
		func() error { return s.Cluster.KillEdge(s.Edge(1)) },
		s.Cluster.KillCoordinator,
		add,
		func() error { return s.Cluster.StartCoordinator(ctx) },
		func() error { return nil },
	} {
		since := views.Load()
		s.Await("every page has been viewed again", func() bool { return views.Load() > since+12 })
		if err := change(); err != nil {
			t.Fatalf("change %d: %v", i, err)
		}
	}
}

func TestStoppedClusterLeavesNoGoroutine(t *testing.T) {
	t.Parallel()
	origin := scenario.NewOrigin(t)
	origin.Reply("*", "body", "Cache-Control: max-age=60")
	cfg := config.Default()
	cfg.Origin, cfg.DataDir, cfg.Secret = []config.Origin{origin.Address()}, t.TempDir(), clusterSecret
	// Goroutines inherit a label, which tells this cluster's from those of other tests.
	pprof.Do(t.Context(), pprof.Labels("test", t.Name()), func(ctx context.Context) {
		c, err := local.Start(ctx, &cfg, 3, slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		for i, method := range []string{"GET", "GET", "GET", "GET", "GET", "GET", "DELETE"} {
			r, _ := http.NewRequestWithContext(ctx, method, fmt.Sprint("http://", c.Edges()[i%3].Addrs().HTTP, "/", i/3), nil)
			r.Host = scenario.Host
			resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
			if err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, resp.Body)
			resp.Body.Close()
		}
		if _, err := c.Edges()[0].Explain(ctx, &api.ExplainRequest{Url: scenario.Host + "/0"}); err != nil {
			t.Error(err)
		}
		if err := c.DrainEdge(ctx, c.Edges()[0]); err != nil {
			t.Error(err)
		}
	})
	var left []string
	defer func() {
		if len(left) > 0 {
			t.Log(strings.Join(left, "\n\n"))
		}
	}()
	scenario.Start(t, scenario.Setup{}).Await("the cluster's goroutines have ended", func() bool {
		var profile strings.Builder
		_ = pprof.Lookup("goroutine").WriteTo(&profile, 1)
		left = nil
		for stack := range strings.SplitSeq(profile.String(), "\n\n") {
			if strings.Contains(stack, `"test":"`+t.Name()) {
				left = append(left, stack)
			}
		}
		return len(left) == 0
	})
}

const clusterSecret = "0123456789abcdef0123456789abcdef"

// membersOf joins a cluster's gossip with its settings, to learn its addresses.
func membersOf(t *testing.T, cfg config.Config, id *identity.Identity) gossip.Members {
	t.Helper()
	g, err := gossip.Start(t.Context(), &cfg, gossip.Options{Self: &api.Member{Id: "onlooker"}, Identity: id, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer g.Close()
	members, _ := g.Members()
	return members
}

func TestNodeWithoutTheSecretCanNeitherJoinFetchCallNorPurge(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Secret = clusterSecret }})
	echoPaths(s)
	s.Get("/a").Expect(http.StatusOK, "/a")
	own, _ := identity.New(clusterSecret)
	other, _ := identity.New("the secret of another cluster")
	cfg := *s.Edge(0).Config
	members := membersOf(t, cfg, own)
	theEdge, theCoordinator := members.Edges()[0], members.Coordinators()[0]

	// attempts lists what a client with these TLS settings gets away with.
	attempts := func(secure *tls.Config) (allowed []string) {
		try := func(what string, err error) {
			if err == nil {
				allowed = append(allowed, what)
			}
		}
		scheme, creds, protocols := "http", insecure.NewCredentials(), new(http.Protocols)
		if secure != nil {
			scheme, creds = "https", credentials.NewTLS(secure)
		}
		protocols.SetHTTP2(secure != nil)
		protocols.SetUnencryptedHTTP2(secure == nil)
		hop := &http.Transport{TLSClientConfig: secure, Protocols: protocols}
		defer hop.CloseIdleConnections()
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, scheme+"://"+theEdge.PeerAddress+"/a", nil)
		r.Host = scenario.Host
		resp, err := hop.RoundTrip(r)
		if try("fetch", err); err == nil {
			resp.Body.Close()
		}
		dial := func(m *api.Member) *grpc.ClientConn {
			conn, _ := grpc.NewClient("passthrough:///"+m.GrpcAddress, grpc.WithTransportCredentials(creds), grpc.WithNoProxy())
			t.Cleanup(func() { conn.Close() })
			return conn
		}
		ctx := metadata.AppendToOutgoingContext(t.Context(), "covey-cluster", cfg.ClusterName)
		purges := []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL}}
		_, err = api.NewEdgeServiceClient(dial(theEdge)).Invalidate(ctx, &api.InvalidateRequest{Purges: purges})
		try("invalidate", err)
		_, err = api.NewControlServiceClient(dial(theCoordinator)).Purge(ctx, &api.PurgeRequest{Purges: purges})
		try("purge", err)
		return allowed
	}
	trusting := other.ClientTLS()
	trusting.InsecureSkipVerify = true
	for name, secure := range map[string]*tls.Config{"cleartext": nil, "no certificate": {InsecureSkipVerify: true}, "another secret": trusting} {
		if allowed := attempts(secure); len(allowed) > 0 {
			t.Errorf("%s was allowed to %v", name, allowed)
		}
	}
	for _, secret := range []config.Secret{"", "the secret of another cluster"} {
		cfg := cfg
		cfg.ID, cfg.Secret = "stranger", secret
		stranger, err := edge.Start(t.Context(), &cfg, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
		if err != nil {
			t.Fatal(err)
		}
		if seen, _ := stranger.Status(t.Context(), nil); seen.GetCoordinator() != "" || len(seen.GetEdges()) != 1 {
			t.Errorf("a stranger has joined: %v", seen)
		}
		stranger.Close()
	}
	s.Get("/a").ExpectCache("hit")
	if allowed := attempts(own.ClientTLS()); len(allowed) != 3 {
		t.Errorf("with the secret, only %v worked", allowed)
	}
}
