package edge_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

var twoByHash = scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement = "url-hash" }}

func TestHopIsNamedHolderFirstAndStoresNothingAtTheEntry(t *testing.T) {
	t.Parallel()
	for name, secret := range map[string]config.Secret{"cleartext": "", "mutual TLS": "a secret of sufficient length"} {
		t.Run(name, func(t *testing.T) {
			s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement, cfg.Secret = "url-hash", secret }})
			s.Origin.Reply("/a", "body", fresh)
			holder, entry := s.Holder("/a"), s.NonHolder("/a")
			for _, cache := range []string{"stored", "hit"} {
				r := s.Via(entry, scenario.HTTP3).Get("/a").Expect(200, "body").ExpectCache(cache)
				if want := []string{holder.ID(), entry.ID()}; !slices.Equal(r.Edges(), want) {
					t.Errorf("the response passed %v, want %v", r.Edges(), want)
				}
			}
		})
	}
}

func TestEdgesThatEachThinkTheOtherHoldsAKey(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, twoByHash)
	gate := s.Barrier()
	s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "body", fresh)))
	first, second := s.Holder("/a"), s.NonHolder("/a")

	// The second sends its client's request to the first, and gets from the first a request for the same key.
	fromClient := s.Via(second, scenario.H2C).Go("/a")
	gate.AwaitArrivals(1)
	asFirst := s.Via(first, scenario.H2C)
	req := asFirst.NewRequest(http.MethodGet, "/a", nil)
	req.URL.Host = second.Addrs().Peer
	fromPeer := asFirst.Send(req)

	gate.AwaitArrivals(2) // It was neither forwarded again, nor made to wait for the hop under way.
	gate.Open()
	fromClient.Finish().Expect(200, "body")
	if edges := fromPeer.Finish().Expect(200, "body").Edges(); !slices.Equal(edges, []string{second.ID()}) {
		t.Errorf("a peer's request passed %v", edges)
	}
}

func TestDeadHolderIsBypassed(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, twoByHash)
	s.Origin.Reply("/a", "body", fresh)
	holder, client := s.Holder("/a"), s.Via(s.NonHolder("/a"), scenario.HTTP1)
	client.Get("/a")
	_ = s.Cluster.KillEdge(holder)
	client.Get("/a").Expect(200, "body").ExpectCache("stored")
}

func TestHolderDiesMidBodyAndTheOriginTakesOver(t *testing.T) {
	t.Parallel()
	for again, whole := range map[string]bool{"onetwo": true, "ONETWO": false} {
		s := scenario.Start(t, twoByHash)
		s.Origin.Handle("/a", inTwoParts(s.Barrier(), "one", "two", fresh), scenario.Respond(200, again, fresh))
		holder := s.Holder("/a")
		call := s.Via(s.NonHolder("/a"), scenario.HTTP1).Go("/a").ExpectNext("one")
		_ = s.Cluster.KillEdge(holder)
		if r := call.Finish(); whole {
			r.Expect(200, "onetwo")
		} else {
			r.ExpectBroken()
		}
	}
}

// HTML that is too large to be a shell is read for markup first, and only then relayed.
func TestHolderDiesWithinHTMLThatWasSearchedForMarkup(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement, cfg.ESI = "url-hash", true }})
	first, own := strings.Repeat("x", esi.MaxSize+1<<16), "Cache-Control: private"
	s.Origin.Handle("/a", inTwoParts(s.Barrier(), first, "two", own, asHTML), scenario.Respond(200, first+"two", own, asHTML))
	holder := s.Holder("/a")
	call := s.Via(s.NonHolder("/a"), scenario.HTTP1).Go("/a").ExpectNext(first)
	_ = s.Cluster.KillEdge(holder)
	call.Finish().Expect(200, first+"two")
}

func TestHolderThatLacksASiteIsBypassed(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, twoByHash)
	s.Origin.Reply("/a", "body", fresh)
	holder, entry := s.Holder("/a"), s.NonHolder("/a")
	cfg := *holder.Config
	cfg.AddSite([]string{"other.test"}, cfg.Origin...)
	cfg.Origin = nil
	if err := holder.Reload(&cfg); err != nil {
		t.Fatal(err)
	}
	s.Via(entry, scenario.HTTP1).Get("/a").Expect(200, "body")
}

func TestOnlyIfCachedAsksTheHolderAndNeverTheOrigin(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		const onlyIfCached = "Cache-Control: only-if-cached"
		s.Origin.Reply("/a", "body", fresh)
		s.Get("/a", onlyIfCached).ExpectStatus(504)
		s.Get("/a")
		s.Get("/a", onlyIfCached).Expect(200, "body")
		s.Do(http.MethodHead, "/a", nil, onlyIfCached).ExpectStatus(200)
		s.Origin.ExpectCount("/a", 1)
	})
}

func TestNoClientOrResponseTakesAHealthyPeerOutOfUse(t *testing.T) {
	t.Parallel()
	for _, server := range []string{"covey", "stock"} {
		s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement, cfg.HTTPServer = "url-hash", server }})
		get := func(path string, fields ...string) *scenario.Response {
			return s.Via(s.NonHolder(path), scenario.HTTP1).Get(path, fields...)
		}
		s.Origin.Reply("*", "body", fresh)
		expectHop(t, get("/crumbs", "Cookie: "+strings.Repeat("a=1;", 1800)).Expect(200, "body"))
		many := make([]string, 3000)
		for i := range many {
			many[i] = fmt.Sprint("X", i, ": 1")
		}
		get("/fields", many...).Expect(200, "body")

		s.Origin.Handle("/private", func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 304 Not Modified\r\nCache-Control: private\r\nETag: \"1\"\r\nContent-Length: 4\r\nConnection: close\r\n\r\n")
		})
		for range 2 {
			get("/private", `If-None-Match: "1"`).ExpectStatus(http.StatusNotModified)
		}
		if n := s.Metric("covey_cluster_peer_bypasses_total"); n != 0 {
			t.Errorf("%s: a peer was bypassed %v times", server, n)
		}
	}
}
