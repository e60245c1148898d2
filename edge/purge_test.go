package edge_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const tagged = "Surrogate-Key: all news"

func purgeOf(kind api.PurgeKind, value string) *api.Purge {
	return &api.Purge{Kind: kind, Value: []byte(value)}
}

// purgesOf returns a purge of each kind that matches a target with the given tag.
func purgesOf(s *scenario.Scenario, target, tag string) []*api.Purge {
	return []*api.Purge{
		purgeOf(api.PurgeKind_PURGE_KIND_URL, s.URL(target)), purgeOf(api.PurgeKind_PURGE_KIND_TAG, tag),
		purgeOf(api.PurgeKind_PURGE_KIND_PREFIX, s.URL(target)), purgeOf(api.PurgeKind_PURGE_KIND_SITE, s.URL("/")),
	}
}

// purgeEverywhere returns once every running edge has acknowledged.
func purgeEverywhere(t *testing.T, s *scenario.Scenario, p *api.Purge) {
	t.Helper()
	reply, err := s.Edge(0).Purge(t.Context(), &api.PurgeRequest{Purges: []*api.Purge{p}})
	if err != nil || len(reply.GetAcknowledged()) != len(s.Cluster.Edges()) {
		t.Errorf("purge %v: %v, %v", p, reply, err)
	}
}

func withDisk(t *testing.T, edges int) scenario.Setup {
	return scenario.Setup{Edges: edges, Configure: func(cfg *config.Config) { cfg.DataDir = t.TempDir() }}
}

func TestFetchOvertakenByAPurgeIsNeitherStoredNorJoined(t *testing.T) {
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		for kind := range purgesOf(s, "", "") {
			for _, stage := range []string{"before-headers", "mid-body"} {
				target, held := fmt.Sprint("/", stage, kind), s.Barrier()
				slow := inTwoParts(held, "o", "ld", fresh, tagged)
				if stage == "before-headers" {
					slow = scenario.After(held, scenario.Respond(http.StatusOK, "old", fresh, tagged))
				}
				s.Origin.Handle(target, slow, scenario.Respond(http.StatusOK, "new", fresh, tagged))
				early := s.Go(target)
				held.AwaitArrivals(1)
				purgeEverywhere(t, s, purgesOf(s, target, "news")[kind])
				late := s.Go(target)
				held.Open()
				early.Finish().Expect(http.StatusOK, "old")
				late.Finish().Expect(http.StatusOK, "new")
				s.AwaitNoFills()
				s.Get(target).Expect(http.StatusOK, "new").ExpectCache("hit")
			}
		}
	})
}

func TestSoftPurgeRevalidates(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{})
	for kind := range purgesOf(s, "", "") {
		target := fmt.Sprint("/", kind)
		s.Origin.Handle(target, scenario.Respond(http.StatusOK, "same", fresh, tag, tagged), scenario.Respond(http.StatusNotModified, "", fresh, tag))
		s.Get(target)
		p := purgesOf(s, target, "news")[kind]
		p.Soft = true
		purgeEverywhere(t, s, p)
		s.Get(target).Expect(http.StatusOK, "same").ExpectCache("fwd=stale", "fwd-status=304")
		s.Get(target).ExpectCache("hit")
	}
}

func TestTagOnManyObjectsCostsNothingOnceTheyAreGone(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.CapacityObjects, cfg.Eviction = 20, "lru" }})
	s.Origin.Reply("*", "body", fresh, tagged)
	var full float64
	for i := 100; i < 300; i++ {
		if s.Get(fmt.Sprint("/", i)); i == 119 {
			s.AwaitNoFills()
			full = s.Metric("covey_memory_used_bytes")
		}
	}
	s.AwaitNoFills()
	if now := s.Metric("covey_memory_used_bytes"); now != full {
		t.Errorf("20 objects take %v bytes, and took %v before 180 more with their tag passed through", now, full)
	}
	purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_TAG, "news"))
	s.Await("the purged objects are freed", func() bool { return s.Metric("covey_memory_used_bytes") == 0 })
}

func TestEdgeReturnsWithItsDiskButWithoutWhatWasPurged(t *testing.T) {
	s := scenario.Start(t, withDisk(t, 1))
	s.Origin.Reply("*", "old", fresh)
	s.Origin.Reply("/tagged", "old", fresh, tagged)
	purged := []string{"/before", "/meanwhile", "/tagged", "/written"}
	for _, target := range append(purged, "/kept") {
		s.Get(target)
	}
	s.AwaitNoFills()
	purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_URL, s.URL("/before")))
	absent := s.Edge(0)
	if err := s.Cluster.KillEdge(absent); err != nil {
		t.Fatal(err)
	}
	other, err := s.Cluster.AddEdge(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	s.Origin.Reply("*", "new", fresh)
	s.Origin.Reply("/tagged", "new", fresh, tagged)
	s.Via(other, scenario.HTTP1).Do(http.MethodPut, "/written", nil).ExpectStatus(http.StatusOK)
	purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_URL, s.URL("/meanwhile")))
	purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_TAG, "news"))
	if err := s.Cluster.DrainEdge(t.Context(), other); err != nil {
		t.Fatal(err)
	}

	returned, err := s.Cluster.AddEdge(t.Context(), func(cfg *config.Config) { cfg.ID = absent.ID() })
	if err != nil {
		t.Fatal(err)
	}
	client := s.Via(returned, scenario.HTTP1)
	for _, target := range purged {
		client.Get(target).Expect(http.StatusOK, "new")
	}
	client.Get("/kept").Expect(http.StatusOK, "old").ExpectCache("hit", "detail=disk")
}

func TestNoRequestBegunAfterAnAcknowledgementGetsTheOldBody(t *testing.T) { racePurges(t, 120) }

func racePurges(t *testing.T, purges int) {
	const objects, edges = 8, 4
	s := scenario.Start(t, withDisk(t, edges))
	var version, acknowledged [objects]atomic.Int64
	var clients []*scenario.Client
	for i := range edges {
		clients = append(clients, s.Via(s.Edge(i), scenario.HTTP1))
	}
	read := func(i, edge int) {
		floor := acknowledged[i].Load()
		r := clients[edge].Get(fmt.Sprint("/", i)).ExpectStatus(http.StatusOK)
		if got, _ := strconv.ParseInt(r.Body, 10, 64); got < floor {
			t.Errorf("/%d: version %d after the purge of %d was acknowledged (%s)", i, got, floor, r.Header.Get("Cache-Status"))
		}
	}
	for i := range objects {
		s.Origin.Handle(fmt.Sprint("/", i), func(w http.ResponseWriter, _ *http.Request) {
			scenario.Begin(w, fmt.Sprint(version[i].Load()), fresh, fmt.Sprint("Cache-Tag: t", i))
		})
	}
	// Each purge races with two reads of its object, and with the other objects' purges of the whole site.
	var purgers sync.WaitGroup
	for i := range objects {
		purgers.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for range purges / objects {
				p := purgesOf(s, fmt.Sprint("/", i), fmt.Sprint("t", i))[random.IntN(31)/10] // the site, rarely
				p.Soft = random.IntN(3) == 0
				var racing sync.WaitGroup
				for _, edge := range random.Perm(edges)[:2] {
					racing.Go(func() { read(i, edge) })
				}
				v := version[i].Add(1)
				purgeEverywhere(t, s, p)
				acknowledged[i].Store(v)
				read(i, random.IntN(edges))
				racing.Wait()
			}
		})
	}
	purgers.Wait()
}
