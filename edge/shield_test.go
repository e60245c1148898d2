package edge_test

import (
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestASoftPurgeHoldsThroughAShield(t *testing.T) {
	t.Parallel()
	for _, setup := range []scenario.Setup{{Edges: 2}, withRule(1, func(r *config.Rule) { r.TTL = time.Hour })} {
		shield := scenario.Start(t, scenario.Setup{Edges: 2})
		s, slow := behind(t, shield, setup), shield.Barrier()
		const lifetime = "Cache-Control: max-age=600, stale-while-revalidate=600"
		shield.Origin.Handle("/a", okWith("old", lifetime, `Etag: "1"`), scenario.After(slow, okWith("new", lifetime, `Etag: "2"`)))
		s.Get("/a").Expect(200, "old")
		for _, tier := range []*scenario.Scenario{shield, s} {
			tier.AwaitNoFills()
			purgeAll(t, tier, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/a")), Soft: true})
		}
		s.Get("/a").Expect(200, "old")
		slow.AwaitArrivals(1)
		s.AwaitNoFills() // The shield has confirmed its stale copy.
		shield.Get("/a").Expect(200, "old").ExpectHeader("Age", "600")
		slow.Open()
		s.Await("the new body has come through", func() bool { return s.Get("/a").Body == "new" })
	}
}

func TestAStaleAnswerFromUpstreamIsNotMadeFresh(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/a", okWith("a", fresh, `Etag: "1"`, "Cache-Status: far; hit; ttl=-3, near; fwd=uri-miss"), scenario.Respond(304, "", `Etag: "1"`))
		s.Get("/a")
		s.AwaitNoFills()
		s.Get("/a").Expect(200, "a").ExpectCache("fwd=stale")
		s.Get("/a").Expect(200, "a").ExpectCache("hit")
	})
}
