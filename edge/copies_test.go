package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func expectHop(t *testing.T, r *scenario.Response) {
	t.Helper()
	if status := r.Header.Get("Cache-Status"); !strings.HasSuffix(status, "detail=peer") {
		t.Errorf("Cache-Status is %q, want a hop", status)
	}
}

// awaitSpare repeats a request until a spare copy answers it.
func awaitSpare(s *scenario.Scenario, client *scenario.Client, path string, fields ...string) (r *scenario.Response) {
	s.Await(path+" has a spare copy", func() bool {
		r = client.Get(path, fields...)
		return r.HasCache("detail=spare")
	})
	return r
}

func TestHotObjectIsCopiedToEveryEdgeWithOneFetch(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 3})
	s.Origin.Reply("/a", "body", fresh, "Age: 100")
	holder := s.Holder("/a")
	for _, e := range s.Cluster.Edges() {
		if e == holder {
			continue
		}
		r := awaitSpare(s, s.Via(e, scenario.HTTP2), "/a").Expect(http.StatusOK, "body").ExpectCache("hit")
		if len(r.Edges()) != 1 || len(r.Header.Get("Age")) != 3 {
			t.Errorf("the copy came by way of %v at an age of %s", r.Edges(), r.Header.Get("Age"))
		}
	}
	s.Origin.ExpectCount("/a", 1)
}

func TestNoSpareCopiesUnlessTheyAreAllowed(t *testing.T) {
	for name, configure := range map[string]func(*config.Config){
		"sharded": func(cfg *config.Config) { cfg.Placement = "url-hash" },
		"free":    func(cfg *config.Config) { cfg.HopCost = 0 },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: configure})
			s.Origin.Reply("/a", "body", fresh)
			client := s.Via(s.NonHolder("/a"), scenario.HTTP1)
			for range 100 {
				expectHop(t, client.Get("/a"))
			}
		})
	}
}

func TestPopularPageIsCopiedWhole(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	bodies := map[string]string{"/small.png": "small", "/medium.png": noise(20 << 10), "/large.png": noise(600 << 10)}
	s.Origin.Reply("/page", "page", fresh)
	for path, body := range bodies {
		s.Origin.Reply(path, body, fresh)
	}
	visitor := s.Via(s.NonHolder("/page"), scenario.H2C)
	s.Await("a view needs no other edge", func() bool {
		local := len(visitor.Get("/page", navigating).Edges()) == 1
		for path, body := range bodies {
			local = len(visitor.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, body).Edges()) == 1 && local
		}
		return local
	})
	for path := range bodies {
		s.Origin.ExpectCount(path, 1)
	}
}

func TestSpareCopyAnswersOnlyWhatItsHolderWould(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(http.StatusOK, r.Header.Get("Accept-Language")+r.Header.Get("Authorization"), fresh, "Vary: Accept-Language")(w, r)
	})
	client := s.Via(s.NonHolder("/a"), scenario.HTTP1)
	for _, language := range []string{"fr", "de", "it", "nl", "sv"} {
		client.Get("/a", "Accept-Language: "+language).Expect(http.StatusOK, language)
		awaitSpare(s, client, "/a", "Accept-Language: "+language).Expect(http.StatusOK, language)
	}
	s.Origin.ExpectCount("/a", 5)
	client.Get("/a", "Accept-Language: fr", "Authorization: alice").Expect(http.StatusOK, "fralice")
}

func TestSpareCopyIsRenewedByWayOfItsHolder(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Reply("/a", "old", fresh)
	holder, client := s.Via(s.Holder("/a"), scenario.HTTP1), s.Via(s.NonHolder("/a"), scenario.HTTP1)
	awaitSpare(s, client, "/a")
	s.Origin.Reply("/a", "new", fresh)
	purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/a")), Soft: true})
	expectHop(t, client.Get("/a").Expect(http.StatusOK, "new"))
	holder.Get("/a").Expect(http.StatusOK, "new")
	s.Origin.ExpectCount("/a", 2)
}

func TestSpareCopyStandsInForAnErrorThatItsHolderRelays(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	s.Origin.Reply("/a", "old", "Cache-Control: max-age=600, stale-if-error=600")
	holder, client := s.Holder("/a"), s.Via(s.NonHolder("/a"), scenario.HTTP1)
	awaitSpare(s, client, "/a")
	withoutCopy := *holder.Config
	withoutCopy.Rules = []config.Rule{{Bypass: true}}
	orFail(t, holder.Reload(&withoutCopy))
	purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/a")), Soft: true})
	s.Origin.Handle("/a", scenario.Respond(http.StatusServiceUnavailable, "down"))
	for range 2 {
		client.Get("/a").Expect(http.StatusOK, "old").ExpectCache("detail=stale-if-error")
	}
}

func TestSpareCopyIsRecalledWhenItsHolderHasAnother(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.ClientRevalidate = true }})
	s.Origin.Reply("/a", "old", fresh)
	holder, client := s.Via(s.Holder("/a"), scenario.HTTP1), s.Via(s.NonHolder("/a"), scenario.HTTP1)
	awaitSpare(s, client, "/a")
	s.Origin.Reply("/a", "new", fresh)
	holder.Get("/a", "Cache-Control: no-cache").Expect(http.StatusOK, "new")
	s.Await("the copy has gone", func() bool { return client.Get("/a").Body == "new" })
}

// Readers keep every edge making copies, by pull and behind hops, while each version is purged or written over.
func TestNoCopyOutlivesAPurgeOrWriteThatRacesWithItsMaking(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 3})
	var version atomic.Int64
	s.Origin.Reply("/page", "page", fresh)
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut {
			version.Add(1)
		}
		scenario.Respond(http.StatusOK, fmt.Sprintf("%06d", version.Load())+strings.Repeat(".", 20<<10), fresh, "Surrogate-Key: tag")(w, r)
	})
	var banished atomic.Int64 // the last version whose end has been acknowledged
	banished.Store(-1)
	read := func(client *scenario.Client) {
		gone := fmt.Sprintf("%06d", banished.Load())
		if got := client.Get("/a", "Referer: "+s.URL("/page")).ExpectStatus(http.StatusOK).Body; got[:6] <= gone {
			t.Errorf("version %s was served after the end of %s", got[:6], gone)
		}
	}
	var stop atomic.Bool
	var readers sync.WaitGroup
	for _, e := range s.Cluster.Edges() {
		readers.Go(func() {
			for client := s.Via(e, scenario.H2C); !stop.Load() && !t.Failed(); read(client) {
				client.Get("/page", navigating)
			}
		})
	}
	purges := []*api.Purge{
		{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/a"))}, {Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte("tag")}, nil,
	}
	const rounds, copies = 45, 10
	for round := 0; !t.Failed() && (round < rounds || s.Metric("covey_spare_copies_total") < copies); round++ {
		old := version.Load()
		if purge := purges[round%len(purges)]; purge != nil {
			version.Add(1)
			purgeAll(t, s, purge)
		} else {
			s.Do(http.MethodPut, "/a", nil).ExpectStatus(http.StatusOK)
		}
		banished.Store(old)
		for range round % 5 { // The next end comes at varying stages of the copying.
			read(s.Client)
		}
	}
	stop.Store(true)
	readers.Wait()
}

func TestFullCacheRelaysALargeRarityAndKeepsAFavourite(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Memory = 4 << 20 }})
	body := noise(100 << 10)
	s.Origin.Reply("*", body, fresh)
	for i := range 300 {
		s.Get(fmt.Sprint("/often/", i%50))
	}
	const path = "/rare"
	s.Get(path).Expect(http.StatusOK, body).ExpectCache("detail=not-admitted")
	s.Get(path).Expect(http.StatusOK, body).ExpectCache("stored")
	s.Get(path).Expect(http.StatusOK, body).ExpectCache("hit")
}

func TestAFullHolderHandsBackARarityUntilItIsAFavourite(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Memory, cfg.Placement = 4<<20, "url-hash" }})
	body := noise(100 << 10)
	s.Origin.Reply("*", body, fresh)
	var paths []string
	for i := 0; len(paths) < 100; i++ {
		if path := fmt.Sprint("/", i); s.Holder(path) == s.Edge(1) {
			paths = append(paths, path)
		}
	}
	often, rare := paths[:50], paths[50:]
	for i := range 600 {
		s.Get(often[i%len(often)])
	}
	for _, path := range rare {
		s.Get(path).Expect(http.StatusOK, body)
	}
	before := s.Metric("covey_handed_back_total")
	for _, path := range rare {
		r := s.Get(path).Expect(http.StatusOK, body).ExpectCache("detail=not-admitted")
		if edges := r.Edges(); len(edges) == 1 && edges[0] == s.Edge(0).ID() {
			s.Origin.ExpectCount(path, 2)
			s.Get(path).Expect(http.StatusOK, body)
			if edges := s.Get(path).Expect(http.StatusOK, body).Edges(); len(edges) != 2 {
				t.Errorf("asked for again at once, it came by way of %v", edges)
			}
			s.Origin.ExpectCount(path, 3)
			if s.Metric("covey_handed_back_total") == before || s.Metric("covey_requests_total", "outcome=error") > 0 {
				t.Error("the holder has not counted it as handed back")
			}
			return
		}
	}
	t.Error("the holder relayed every rarity itself")
}
