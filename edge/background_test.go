package edge_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func withRule(edges int, change func(*config.Rule)) scenario.Setup {
	return scenario.Setup{Edges: edges, Configure: func(cfg *config.Config) {
		rule := config.NewRule()
		change(&rule)
		cfg.Rules, cfg.Placement = []config.Rule{rule}, "url-hash"
	}}
}

func alwaysUpdate(r *config.Rule) { r.UpdateOnWrite, r.UpdateProbability = true, 1 }

func okWith(body string, fields ...string) http.HandlerFunc {
	return scenario.Respond(http.StatusOK, body, fields...)
}

func awaitBackground(s *scenario.Scenario, outcome string, n float64) {
	s.Await(fmt.Sprint(n, " background fetches are ", outcome), func() bool {
		return s.Metric("covey_refresh_fetches_total", "outcome="+outcome) >= n
	})
}

// soonDue makes a copy due at once but leaves it fresh, however slow the machine.
func soonDue(r *config.Rule) { r.Refresh, r.DecayRate, r.DecayThreshold = config.RefreshDecay, 1, 0.85 }

func TestRefreshIsConditionalAndCarriesNothingOfAUser(t *testing.T) {
	s := scenario.Start(t, withRule(2, soonDue))
	const public, varies = "Cache-Control: public, max-age=600", "Vary: Accept-Language"
	s.Origin.Handle("/a", okWith("old", public, tag, varies), okWith("new", public, `ETag: "v2"`, varies))
	s.Origin.Reply("/once", "body", fresh)
	s.Origin.Reply("/personal", "body", public, "Vary: Cookie")
	s.Get("/once")
	for range 2 {
		s.Get("/personal", "Cookie: user=1")
		s.Get("/a", "Accept-Language: fr", "Cookie: user=1").Expect(http.StatusOK, "old")
		s.AwaitNoFills()
	}
	awaitBackground(s, "fetched", 1)
	s.Get("/a", "Accept-Language: fr").Expect(http.StatusOK, "new").ExpectCache("hit")

	refresh := s.Origin.Requests("/a")[1]
	for name, want := range map[string]string{"If-None-Match": `"v1"`, "Accept-Language": "fr", "Cookie": "", "User-Agent": "covey-refresh"} {
		expectField(t, refresh, name, want)
	}
	s.Await("the copy that nobody asks for is let go", func() bool { return s.Metric("covey_refresh_planned") == 0 })
	s.Origin.ExpectCount("/once", 1)
	s.Origin.ExpectCount("/personal", 1)
}

func TestFailedRefreshLeavesTheCopy(t *testing.T) {
	s := scenario.Start(t, withRule(1, soonDue))
	s.Origin.Handle("/a", okWith("kept", fresh), scenario.Respond(http.StatusServiceUnavailable, "down"))
	s.Get("/a")
	s.AwaitNoFills()
	s.Get("/a")
	awaitBackground(s, "failed", 1)
	s.Get("/a").Expect(http.StatusOK, "kept").ExpectCache("hit")
}

func TestWriteUpdatesItsTargetAndDependentsOnTheirHolders(t *testing.T) {
	for _, p := range []float64{0, 1} {
		s := scenario.Start(t, withRule(2, func(r *config.Rule) {
			r.UpdateOnWrite, r.UpdateProbability, r.DependentURLs, r.DependentTags = true, p, []string{"/list"}, []string{"news"}
		}))
		targets := []string{"/item", "/list", "/search"}
		script := func(body string) {
			s.Origin.Reply("*", body, fresh)
			s.Origin.Reply("/search", body, fresh, tagged)
		}
		script("old")
		for _, target := range targets {
			s.Get(target)
		}
		s.AwaitNoFills()
		script("new")
		s.Via(s.NonHolder("/item"), scenario.HTTP1).Do(http.MethodPut, "/item", nil).ExpectStatus(http.StatusOK)
		awaitBackground(s, "fetched", 3*p)
		for _, target := range targets {
			if r := s.Get(target).Expect(http.StatusOK, "new"); r.HasCache("hit") != (p == 1) {
				t.Errorf("with p = %v, %s has Cache-Status %q", p, target, r.Header.Get("Cache-Status"))
			}
		}
	}
}

func TestWritesResponseBecomesTheCopyOnlyWhereHTTPAllows(t *testing.T) {
	s := scenario.Start(t, withRule(1, alwaysUpdate))
	const located = "Content-Location: ?v"
	for i, c := range []struct {
		method, want string
		fields       []string
	}{
		{http.MethodPost, "written", []string{fresh, located}},
		{http.MethodPatch, "written", []string{fresh, located}},
		{http.MethodPut, "fetched", []string{fresh, located}},
		{http.MethodPost, "fetched", []string{fresh}},
		{http.MethodPost, "fetched", []string{fresh, "Content-Location: /other"}},
		{http.MethodPost, "fetched", []string{located, "Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT"}},
		{http.MethodPost, "fetched", []string{fresh, located, "Set-Cookie: user=1"}},
		{http.MethodPost, "fetched", []string{fresh, located, "Cache-Control: private"}},
	} {
		path := fmt.Sprint("/", i)
		s.Origin.Handle(path, okWith("old", fresh), okWith("written", c.fields...), okWith("fetched", fresh))
		s.Get(path + "?v")
		s.AwaitNoFills()
		s.Do(c.method, path+"?v", nil).Expect(http.StatusOK, "written")
		s.Await("the update has ended", func() bool { return s.Metric("covey_refresh_planned") == 0 })
		s.Get(path+"?v").Expect(http.StatusOK, c.want).ExpectCache("hit")
	}
	if n := s.Metric("covey_writes_total", "copies=replaced"); n != 2 {
		t.Errorf("%v writes are counted as having replaced the copy, want 2", n)
	}
}

func TestLateResponseOfAnEarlierWriteIsNotStored(t *testing.T) {
	s := scenario.Start(t, withRule(2, alwaysUpdate))
	const located = "Content-Location: /a"
	holder := s.Via(s.Holder("/a"), scenario.HTTP1)
	for _, second := range []*scenario.Client{holder, s.Via(s.NonHolder("/a"), scenario.HTTP1)} {
		s.Origin.Reply("/a", "old", fresh)
		s.Get("/a", "Cache-Control: no-cache").Expect(http.StatusOK, "old")
		s.AwaitNoFills()
		late := s.Barrier()
		s.Origin.Handle("/a", scenario.After(late, okWith("first", fresh, located)), okWith("second", fresh, located))
		first := holder.Send(holder.NewRequest(http.MethodPost, "/a", nil))
		late.AwaitArrivals(1)
		second.Do(http.MethodPost, "/a", nil).Expect(http.StatusOK, "second")
		late.Open()
		first.Finish().Expect(http.StatusOK, "first")
		s.Get("/a").Expect(http.StatusOK, "second")
		s.Await("the update has ended", func() bool { return s.Metric("covey_refresh_planned") == 0 })
	}
}

func TestPurgeWithRefreshFetchesAgain(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	var fetches float64
	for kind := range 3 {
		for _, soft := range []bool{false, true} {
			target := fmt.Sprintf("/%d-%v", kind, soft)
			fields := []string{fresh, tag, "Cache-Tag: " + target}
			s.Origin.Handle(target, okWith("old", fields...), okWith("new", fields...))
			s.Get(target)
			s.AwaitNoFills()
			p := purgesOf(s, target, target)[kind]
			purgeEverywhere(t, s, &api.Purge{Kind: p.Kind, Value: p.Value, Soft: soft, Refresh: true})
			fetches++
			awaitBackground(s, "fetched", fetches)
			s.Get(target).Expect(http.StatusOK, "new").ExpectCache("hit")
			if conditional := lastRequest(t, s, target).Header.Get("If-None-Match") != ""; conditional != soft {
				t.Errorf("%s: the fetch was conditional: %v", target, conditional)
			}
		}
	}
}
