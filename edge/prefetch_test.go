package edge_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/placement"
)

// evictedPage has a visitor load an uncacheable page and some of its objects, and then empties the caches. It
// returns once the coordinator knows all that.
func evictedPage(t *testing.T, s *scenario.Scenario, markup string, loaded ...string) {
	s.Origin.Reply("/page", markup, htmlType, noStore)
	s.Get("/page", navigating)
	s.Await("the page has been scanned", func() bool { return s.Metric("covey_scans_total", "outcome=done") > 0 })
	for _, path := range loaded {
		s.Get(path, "Referer: "+s.URL("/page"))
	}
	evict(t, s, len(loaded))
}

// evict empties the caches, once the coordinator has heard that they hold some objects of the page.
func evict(t *testing.T, s *scenario.Scenario, objects int) {
	held := func() (sum int) {
		for _, p := range clusterStatus(t, s).TopPages {
			for _, n := range p.Held {
				if p.Id == placement.ID(scenario.Host+"/page") {
					sum += int(n)
				}
			}
		}
		return sum
	}
	s.Await("the objects have been reported", func() bool { return held() == objects })
	for _, host := range []string{scenario.Host, "quiet.test"} {
		purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_SITE, Value: []byte(host)})
	}
	s.Await("the objects are held nowhere", func() bool { return held() == 0 })
}

// viewUntilFetched repeats a navigation, since views in quick succession share one answer of the coordinator's.
func viewUntilFetched(s *scenario.Scenario, path string, count int, fields ...string) {
	s.Await(path+" has been prefetched", func() bool {
		s.Get("/page", append(fields, navigating)...)
		return s.Origin.Count(path) >= count
	})
}

func TestEvictedObjectsAreFetchedBeforeTheBrowserAsks(t *testing.T) {
	for _, edges := range []int{1, 3} {
		t.Run(fmt.Sprint(edges, " edges"), func(t *testing.T) {
			t.Parallel()
			s := scenario.Start(t, scenario.Setup{Edges: edges, Configure: func(cfg *config.Config) { cfg.Placement = "url-hash" }})
			s.Origin.Reply("*", "asset", fresh)
			var paths []string
			markup := `<img src=/never-loaded.png><script type=module src=/module.js></script>`
			for i := range 12 {
				paths = append(paths, fmt.Sprintf("/%d.png", i))
				markup += "<img src=" + paths[i] + ">"
			}
			paths = append(paths, "/module.js")
			evictedPage(t, s, markup, append(paths, "/only-by-referer.png")...)

			for _, path := range paths {
				viewUntilFetched(s, path, 2, "Cookie: user=alice", "Accept-Language: fr")
			}
			s.Await("the prefetches have ended", func() bool { return s.Metric("covey_prefetches_total", "outcome=usable") == float64(len(paths)) })
			for _, path := range paths {
				r := s.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "asset").ExpectCache("fwd=uri-miss", "detail=prefetch")
				if r.HasCache("hit") {
					t.Errorf("%s counts as a hit, though the origin was asked for this view", path)
				}
				s.Get(path).Expect(http.StatusOK, "asset").ExpectCache("hit")
				s.Origin.ExpectCount(path, 2)

				asked := s.Origin.Requests(path)[1].Header
				if asked.Get("Cookie")+asked.Get("Accept-Language") != "" || asked.Get("Sec-Purpose") != "prefetch" {
					t.Errorf("%s was prefetched with %v", path, asked)
				}
				if cors := asked.Get("Origin") == "http://"+scenario.Host; cors != (path == "/module.js") {
					t.Errorf("%s was prefetched with Origin %q", path, asked.Get("Origin"))
				}
			}
			if used := s.Metric("covey_prefetches_used_total"); used != float64(len(paths)) {
				t.Errorf("%v prefetches count as used, want %d", used, len(paths))
			}
			s.Origin.ExpectCount("/never-loaded.png", 0)
			s.Origin.ExpectCount("/only-by-referer.png", 1)
		})
	}
}

// patient keeps a transfer open for as long as a test holds up its prefetches.
func patient(cfg *config.Config) { cfg.PeerTimeout = 5 * time.Minute }

func TestRequestWaitsForItsPrefetchAndPurgeOvertakesIt(t *testing.T) {
	s := startScattering(t, patient)
	var paths []string
	for i := 0; len(paths) < 2; i++ {
		if path := fmt.Sprintf("/%d.js", i); s.Holder(path) != s.Edge(0) {
			paths = append(paths, path)
		}
	}
	awaited, purged, slow := paths[0], paths[1], s.Barrier()
	for _, path := range paths {
		old := scenario.Respond(http.StatusOK, "old", fresh)
		s.Origin.Handle(path, old, scenario.After(slow, old), scenario.Respond(http.StatusOK, "new", fresh))
	}
	evictedPage(t, s, scriptTag(awaited)+scriptTag(purged), paths...)
	viewUntilFetched(s, awaited, 2)
	viewUntilFetched(s, purged, 2)
	slow.AwaitArrivals(2)

	purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL(purged))})
	call := s.Go(awaited, "Referer: "+s.URL("/page"))
	s.Await("the request waits", func() bool { return s.Metric("covey_front_waiters") > 0 })
	slow.Open()
	call.Finish().Expect(http.StatusOK, "old")
	s.Origin.ExpectCount(awaited, 2)
	s.AwaitNoFills()
	s.Get(purged, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "new")
}

func TestPrefetchThatNoBrowserCanUseIsNotRepeated(t *testing.T) {
	s := startScattering(t, nil)
	unfit := map[string]http.HandlerFunc{
		"/refused.png":    scenario.Respond(http.StatusForbidden, "no robots", fresh),
		"/negotiated.png": scenario.Respond(http.StatusOK, "for robots", fresh, "Vary: Accept"),
		"/private.png":    scenario.Respond(http.StatusOK, "for robots", "Cache-Control: private"),
	}
	markup, paths := "<img src=/fit.png>", []string{}
	s.Origin.Reply("/fit.png", "image", fresh)
	for path, forPrefetch := range unfit {
		markup, paths = markup+"<img src="+path+">", append(paths, path)
		s.Origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Sec-Purpose") == "prefetch" {
				forPrefetch(w, r)
			} else {
				scenario.Respond(http.StatusOK, "image", fresh)(w, r)
			}
		})
	}
	paths = append(paths, "/fit.png")
	evictedPage(t, s, markup, paths...)
	for round := 1; round <= 2; round++ {
		s.Await("the prefetches have ended", func() bool {
			s.Get("/page", navigating)
			return s.Metric("covey_prefetches_total") >= float64(len(unfit)+round)
		})
		for _, path := range paths {
			// The first cacheable response after an uncacheable one is not stored.
			s.Await(path+" is a miss", func() bool {
				r := s.Get(path, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "image")
				return r.HasCache("stored") || r.HasCache("detail=prefetch")
			})
		}
		evict(t, s, len(paths))
	}
	for path := range unfit {
		prefetches := slices.DeleteFunc(s.Origin.Requests(path), func(r scenario.Request) bool { return r.Header.Get("Sec-Purpose") == "" })
		if len(prefetches) != 1 {
			t.Errorf("%s was prefetched %d times, want once", path, len(prefetches))
		}
	}
}

func TestBrowserThatJoinsARefusedPrefetchAsksForItself(t *testing.T) {
	for name, refusal := range map[string]http.HandlerFunc{
		"403": scenario.Respond(http.StatusForbidden, "no robots", fresh), "reset": scenario.Die,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The request joins the fetch once it has stopped waiting for the pull buffer.
			s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.PeerTimeout = time.Second }})
			slow := s.Barrier()
			s.Origin.Handle("/a.js", func(w http.ResponseWriter, r *http.Request) {
				if r.Header.Get("Sec-Purpose") == "prefetch" {
					scenario.After(slow, refusal)(w, r)
				} else {
					scenario.Respond(http.StatusOK, "script", fresh)(w, r)
				}
			})
			evictedPage(t, s, scriptTag("/a.js"), "/a.js")
			viewUntilFetched(s, "/a.js", 2)
			call := s.Go("/a.js", "Referer: "+s.URL("/page"))
			s.AwaitWaiters(1)
			slow.Open()
			call.Finish().Expect(http.StatusOK, "script")
		})
	}
}

func TestObjectThatCannotBePulledWaitsForNoPrefetch(t *testing.T) {
	s := startScattering(t, patient)
	paths := []string{}
	for i := 0; len(paths) < 2; i++ {
		if path := fmt.Sprintf("/%d.js", i); s.Holder(path) == s.Edge(1) {
			paths = append(paths, path)
		}
	}
	slow, stale, script := paths[0], paths[1], scenario.Respond(http.StatusOK, "script", fresh)
	never := s.Barrier()
	s.Origin.Handle(slow, script, scenario.After(never, script))
	s.Origin.Reply(stale, "script", fresh, expired, `Etag: "1"`)
	evictedPage(t, s, scriptTag(slow)+scriptTag(stale), slow)
	s.Get(stale, "Referer: "+s.URL("/page"))
	s.Await("the stale object has been reported", func() bool { return heldOf(t, s, "/page") == 1 })
	viewUntilFetched(s, slow, 2)
	s.Get(stale, "Referer: "+s.URL("/page")).Expect(http.StatusOK, "script")
	if waiting := s.Metric("covey_fills_active"); waiting == 0 {
		t.Error("the request was answered only after the prefetch")
	}
}

func TestSiteCanRefusePrefetches(t *testing.T) {
	s := startScattering(t, func(cfg *config.Config) { cfg.AddSite([]string{"quiet.test"}, cfg.Origin...).Prefetch = false })
	s.Origin.Reply("*", "asset", fresh)
	s.Origin.Reply("/page", "<img src=//quiet.test/quiet.png><img src=/a.png>", htmlType, noStore)
	s.Get("/page", navigating)
	s.Await("the page has been scanned", func() bool { return s.Metric("covey_scans_total", "outcome=done") > 0 })
	s.Get("/quiet.png", "Host: quiet.test", "Referer: "+s.URL("/page"))
	s.Get("/a.png", "Referer: "+s.URL("/page"))
	evict(t, s, 2)

	viewUntilFetched(s, "/a.png", 2)
	s.Get("/quiet.png", "Host: quiet.test", "Referer: "+s.URL("/page")).ExpectCache("fwd=uri-miss", "stored")
	if prefetches := s.Origin.Count("/quiet.png") - 2; prefetches != 0 {
		t.Errorf("the site got %d prefetches", prefetches)
	}
}
