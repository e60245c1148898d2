package edge_test

import (
	"fmt"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestSurrogateControlIsObeyedAndKeptFromClients(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for i, c := range []struct{ surrogate, cacheControl, second string }{
			{"no-store", "max-age=600", "detail=no-store"},
			{`content="ESI/1.0", No-Store;covey`, "public, max-age=600, must-understand", "detail=no-store"},
			{"no-store-remote, max-age=600", "max-age=600", "detail=no-store"},
			{`no-store; content="ESI/1.0"`, "max-age=600", "detail=no-store"},
			{"max-age=600; no-store", "max-age=600", "detail=no-store"},
			{"no-store;other", "max-age=600", "hit"},
			{"no-store, max-age=600;covey", "no-cache", "hit"},
			{"max-age=600", "no-store", "hit"},
			{"max-age=600", "private", "detail=private"},
			{"max-age=600;other", "no-store", "detail=no-store"},
			{"max-age=0", "s-maxage=600", "detail=no-freshness"},
			{"max-age=0+600", "max-age=0, must-revalidate", "hit"},
		} {
			path := fmt.Sprint("/", i)
			s.Origin.Reply(path, "a", "Surrogate-Control: "+c.surrogate, "Cache-Control: "+c.cacheControl)
			s.Get(path).ExpectHeader("Surrogate-Control", "")
			s.AwaitNoFills()
			s.Get(path).ExpectCache(c.second).ExpectHeader("Surrogate-Control", "").ExpectHeader("Cache-Control", c.cacheControl)
		}
	})
}

// behind returns a cluster whose origin is another.
func behind(t *testing.T, shield *scenario.Scenario, setup scenario.Setup) *scenario.Scenario {
	return scenario.Start(t, scenario.Setup{Edges: setup.Edges, Configure: func(cfg *config.Config) {
		cfg.Origin = []config.Origin{{Scheme: "http", Host: shield.Edge(0).Addrs().HTTP}}
		if setup.Configure != nil {
			setup.Configure(cfg)
		}
	}})
}

func TestSurrogateControlHoldsThroughAShield(t *testing.T) {
	t.Parallel()
	shield := scenario.Start(t, scenario.Setup{})
	s := behind(t, shield, scenario.Setup{})
	shield.Origin.Reply("/a", "a", fresh, "Surrogate-Control: no-store")
	s.Get("/a").ExpectHeader("Surrogate-Control", "")
	s.Get("/a")
	shield.Origin.ExpectCount("/a", 2)
}

func TestAClientCannotTurnOnMarkup(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "a", fresh)
		s.Get("/a", `Surrogate-Capability: a="ESI/1.0"`, `Surrogate_Capability: a="SSI/1.0"`, `Surrogate.Capability: a="ESI/1.0"`)
		expectField(t, lastRequest(t, s, "/a"), "Surrogate.Capability", "")
		expectField(t, lastRequest(t, s, "/a"), "Surrogate-Capability", "")
		expectField(t, lastRequest(t, s, "/a"), "Surrogate_Capability", "")
	})
}

func TestMarkupIsAnnouncedAsForVarnish(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, withESI)
	s.Origin.Reply("/f", "F", noStore)
	for said, want := range map[string]string{"ESI/1.0": "F", "abc=ESI/1.0": "F", `content="ESI/1.0";other`: included("/f")} {
		s.Origin.Reply("/", included("/f"), "Content-Type: application/json", noStore, "Surrogate-Control: "+said)
		s.Get("/").Expect(200, want)
	}
}
