package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/placement"
)

func fromFront(r *scenario.Response) bool {
	return strings.HasSuffix(r.Header.Get("Cache-Status"), "detail=front")
}

func startScattering(t *testing.T, configure func(*config.Config)) *scenario.Scenario {
	t.Parallel()
	return scenario.Start(t, scenario.Setup{Edges: 3, Configure: func(cfg *config.Config) {
		cfg.Placement = "url-hash"
		if configure != nil {
			configure(cfg)
		}
	}})
}

// remotePage caches n objects of an uncacheable page on edges other than the first, and returns their paths once
// the coordinator knows of them. The page has not been viewed yet.
func remotePage(t *testing.T, s *scenario.Scenario, page string, n int, body string, fields ...string) (paths []string) {
	s.Origin.Reply(page, "page", noStore)
	for i := 0; len(paths) < n; i++ {
		if path := fmt.Sprint(page, "/", i); s.Holder(path) != s.Edge(0) {
			s.Origin.Reply(path, body, fields...)
			s.Get(path, "Referer: "+s.URL(page))
			paths = append(paths, path)
		}
	}
	s.Await("the page's objects have been reported", func() bool { return heldOf(t, s, page) == n })
	return paths
}

func heldOf(t *testing.T, s *scenario.Scenario, page string) (held int) {
	for _, p := range clusterStatus(t, s).TopPages {
		if p.Id != placement.ID(scenario.Host+page) {
			continue
		}
		for edge, objects := range p.Held {
			if held += int(objects); edge == s.Edge(0).ID() {
				t.Errorf("the directory has %d of the page's objects on the entry edge", objects)
			}
		}
	}
	return held
}

func TestPulledPageCostsOneRoundTripForEachHolder(t *testing.T) {
	s := startScattering(t, nil)
	paths := remotePage(t, s, "/page", 20, "asset", fresh, "Age: 100")
	s.Get("/page", navigating).Expect(http.StatusOK, "page")
	hops := s.Metric("covey_requests_total", "outcome=peer")
	for _, path := range paths {
		r := s.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "asset").ExpectCache("hit")
		if edges := r.Edges(); !fromFront(r) || len(edges) != 2 || edges[0] != s.Holder(path).ID() {
			t.Errorf("%s: Cache-Status is %q, want the holder and then the pull buffer", path, r.Header.Get("Cache-Status"))
		}
		if age := r.Header.Get("Age"); len(age) != 3 {
			t.Errorf("%s: Age is %q, want it to go on from 100", path, age)
		}
		s.Origin.ExpectCount(path, 1)
	}
	s.Get(paths[0], "Range: bytes=1-2").Expect(http.StatusPartialContent, "ss")
	if more := s.Metric("covey_requests_total", "outcome=peer") - hops; more > 1 { // The document's may be counted late.
		t.Errorf("the view took %v hops", more)
	}
	if transfers := s.Metric("covey_front_transfers_total"); transfers != 2 {
		t.Errorf("%v transfers, want one from each of the two holders", transfers)
	}
	s.Await("the view has been reported", func() bool { return clusterStatus(t, s).Total.GetHits() >= 21 })
	if held := heldOf(t, s, "/page"); held != 20 || clusterStatus(t, s).Total.MovedObjects != 0 {
		t.Errorf("the directory now has %d objects of the page, or counts the pull as a move", held)
	}
}

func TestPulledCopyObeysPurges(t *testing.T) {
	s := startScattering(t, nil)
	purging := func(kind api.PurgeKind, value string, soft bool) {
		purgeAll(t, s, &api.Purge{Kind: kind, Value: []byte(value), Soft: soft})
	}
	for name, purge := range map[string]func(path string){
		"url":    func(path string) { purging(api.PurgeKind_PURGE_KIND_URL, s.URL(path), false) },
		"soft":   func(path string) { purging(api.PurgeKind_PURGE_KIND_URL, s.URL(path), true) },
		"prefix": func(string) { purging(api.PurgeKind_PURGE_KIND_PREFIX, s.URL("/prefix"), false) },
		"tag":    func(string) { purging(api.PurgeKind_PURGE_KIND_TAG, "tag", false) },
		"site":   func(string) { purging(api.PurgeKind_PURGE_KIND_SITE, scenario.Host, false) },
		"write":  func(path string) { s.Via(s.Edge(2), scenario.HTTP1).Do(http.MethodPut, path, nil) },
	} {
		page := "/" + name
		path := remotePage(t, s, page, 1, "old", fresh, "Surrogate-Key: "+name)[0]
		s.Get(page, navigating)
		if !fromFront(s.Get(path, "Referer: "+s.URL(page)).Expect(http.StatusOK, "old")) {
			t.Errorf("%s was not pulled", path)
		}
		s.Origin.Reply(path, "new", fresh)
		purge(path)
		s.Get(path, "Referer: "+s.URL(page)).Expect(http.StatusOK, "new")
	}
}

func TestPulledCopyAnswersOnlyWhatItsHolderWould(t *testing.T) {
	s := startScattering(t, nil)
	stale := remotePage(t, s, "/stale", 1, "old", fresh, expired, `Etag: "1"`)[0]
	s.Origin.Reply(stale, "new", fresh)
	s.Get("/stale", navigating)
	s.Get(stale, "Referer: "+s.URL("/stale")).Expect(http.StatusOK, "new")

	for i, field := range []string{"Accept-Language: fr", "Authorization: Bearer alice", "Cache-Control: min-fresh=9000", "Cache-Control: no-cache"} {
		page := fmt.Sprint("/page", i)
		path := remotePage(t, s, page, 1, "old", fresh, "Vary: Accept-Language")[0]
		s.Get(page, navigating)
		if !fromFront(s.Get(path, "Referer: "+s.URL(page))) {
			t.Errorf("%s was not pulled", path)
		}
		s.Origin.Reply(path, "new", fresh, "Vary: Accept-Language")
		s.Get(path, field).Expect(http.StatusOK, "new")
	}
}

func TestPullBringsOneCodingAndLeavesCompressingToTheHolder(t *testing.T) {
	s := startScattering(t, nil)
	text := strings.Repeat("compressible ", 1000)
	path := remotePage(t, s, "/page", 1, text, fresh, "Content-Type: text/plain")[0]
	var r *scenario.Response
	s.Await("the compressed copy is pulled", func() bool {
		s.Get("/page", navigating, "Accept-Encoding: gzip, br")
		r = s.Get(path, "Referer: "+s.URL("/page"), "Accept-Encoding: gzip, br").ExpectHeader("Content-Encoding", "br")
		return fromFront(r)
	})
	if pulled := s.Metric("covey_front_pulled_bytes_total"); pulled != float64(len(r.Body)) {
		t.Errorf("%v bytes were pulled for a body of %d", pulled, len(r.Body))
	}
	s.Get(path).Expect(http.StatusOK, text)
}

func TestPullKeepsToItsBudget(t *testing.T) {
	const budget = 64 << 10
	s := startScattering(t, func(cfg *config.Config) { cfg.FrontTier = budget })
	body := noise(10 << 10)
	paths := remotePage(t, s, "/page", 10, body, fresh)
	s.Get("/page", navigating)
	pulled := 0
	for _, path := range paths {
		if fromFront(s.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, body)) {
			pulled++
		}
	}
	if memory := s.Metric("covey_front_memory_bytes"); pulled != 3 || memory > budget {
		t.Errorf("%d objects were pulled into %v bytes, want the 3 that fit in half of %d", pulled, memory, budget)
	}
}

func TestPageLoadsWithoutTheCoordinator(t *testing.T) {
	s := startScattering(t, nil)
	paths := remotePage(t, s, "/page", 4, "asset", fresh)
	orFail(t, s.Cluster.KillCoordinator())
	browser := s.Via(s.Edge(0), scenario.H2C)
	browser.Get("/page", navigating).Expect(http.StatusOK, "page")
	for _, path := range paths {
		browser.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "asset").ExpectCache("hit")
	}
}

func TestPulledBodiesStayApartThoughTheyShareBuffers(t *testing.T) {
	s := startScattering(t, func(cfg *config.Config) { cfg.HopCost = 0 })
	bodies, paths := map[string]string{}, map[string][]string{}
	for _, page := range []string{"/a", "/b", "/c"} {
		bodies[page] = strings.Repeat(page, 3000)
		paths[page] = remotePage(t, s, page, 6, bodies[page], fresh)
	}
	for range 2 {
		for page := range paths {
			s.Get(page, navigating)
			for _, path := range paths[page] {
				s.Get(path, "Referer: "+s.URL(page)).Expect(http.StatusOK, bodies[page])
			}
		}
	}
	if hits := s.Metric("covey_front_hits_total"); hits < 18 {
		t.Errorf("the pull buffer answered only %v requests", hits)
	}
}
