package edge_test

import (
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func withPreset(name string) scenario.Setup {
	return scenario.Setup{Configure: func(cfg *config.Config) { cfg.Preset = name }}
}

func TestBrowsersGetTheirOwnLifetimeOfSharedResponsesOnly(t *testing.T) {
	setup := withRule(1, func(r *config.Rule) { r.BrowserTTL = new(time.Minute) })
	scenario.EachRoute(t, setup, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "a", "Cache-Control: max-age=600", "Expires: 0", "Age: 100", `Etag: "1"`)
		for _, fields := range [][]string{nil, nil, {`If-None-Match: "1"`}} {
			s.Get("/a", fields...).ExpectHeader("Cache-Control", "max-age=60").ExpectHeader("Expires", "").ExpectHeader("Age", "")
			s.AwaitNoFills()
		}
		s.Origin.ExpectCount("/a", 1)
		s.Origin.Reply("/own", "own", "Cache-Control: private")
		s.Origin.Reply("/edge", "edge", "Cache-Control: no-store", "CDN-Cache-Control: max-age=600")
		for range 2 {
			s.Get("/own").ExpectHeader("Cache-Control", "private")
			s.Get("/edge").ExpectHeader("Cache-Control", "no-store")
		}
	})
}

func TestIgnoredCookiesNeitherReachTheOriginNorSplitTheCache(t *testing.T) {
	scenario.EachRoute(t, withPreset("symfony"), func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "a", "Cache-Control: s-maxage=600", "Vary: Cookie")
		s.Get("/a?utm_source=x", "Cookie: _ga=1")
		s.AwaitNoFills()
		expectField(t, lastRequest(t, s, "/a"), "Cookie", "")
		s.Get("/a?fbclid=1", "Cookie: _ga=2; _fbp=2").ExpectCache("hit")
		s.Get("/a", "Cookie: _ga=2; visit=1").ExpectCache("!hit")
		expectField(t, lastRequest(t, s, "/a"), "Cookie", "visit=1")
	})
}

func TestAPresetLetsTheOriginBeginASession(t *testing.T) {
	s := scenario.Start(t, withPreset("wordpress"))
	s.Origin.Reply("/", "welcome", "Set-Cookie: PHPSESSID=1")
	for range 2 {
		s.Get("/", "Cookie: _ga=1").ExpectHeader("Set-Cookie", "PHPSESSID=1").ExpectCache("!hit")
	}
	s.Get("/?preview=true", "Cookie: _ga=1").ExpectCache("fwd=bypass")
	expectField(t, lastRequest(t, s, "/"), "Cookie", "_ga=1")
}

func TestMagentosPagesAreSharedWithinOneContext(t *testing.T) {
	scenario.EachRoute(t, withPreset("magento"), func(_ *testing.T, s *scenario.Scenario) {
		const public = "Cache-Control: max-age=600, public, s-maxage=600"
		s.Origin.Handle("/a",
			okWith("trade prices", public, "Set-Cookie: X-Magento-Vary=trade; path=/"),
			okWith("trade prices", public, "Set-Cookie: X-Magento-Vary=trade; path=/", "Set-Cookie: PHPSESSID=1"),
			okWith("retail prices", public, "Set-Cookie: PHPSESSID=2"))
		s.Get("/a", "Cookie: PHPSESSID=1").ExpectCache("detail=set-cookie").ExpectHeader("Set-Cookie", "X-Magento-Vary=trade; path=/")
		s.Get("/a", "Cookie: PHPSESSID=1; X-Magento-Vary=trade").ExpectCache("stored")
		s.AwaitNoFills()
		s.Get("/a", "Cookie: PHPSESSID=3; X-Magento-Vary=trade").Expect(200, "trade prices").ExpectCache("hit").ExpectHeader("Set-Cookie", "")
		s.Get("/a").Expect(200, "retail prices").ExpectHeader("Set-Cookie", "PHPSESSID=2")
		s.AwaitNoFills()
		s.Get("/a").Expect(200, "retail prices").ExpectCache("hit").ExpectHeader("Set-Cookie", "")

		s.Origin.Reply("/unsure", "yours", "Cache-Control: max-age=600", "Set-Cookie: PHPSESSID=1")
		s.Get("/unsure").ExpectCache("detail=set-cookie")
	})
}

func TestPresetsKeepACustomersPricesFromGuests(t *testing.T) {
	for preset, c := range map[string]struct{ path, customer string }{
		"magento": {"/index.php/de/graphql/", "Authorization: Bearer a"},
		"symfony": {"/shoes", "Cookie: sw-cache-hash=trade"},
	} {
		scenario.EachRoute(t, withPreset(preset), func(_ *testing.T, s *scenario.Scenario) {
			const public = "Cache-Control: public, s-maxage=600"
			s.Origin.Handle(c.path, okWith("trade prices", public), okWith("retail prices", public))
			s.Get(c.path, c.customer).Expect(200, "trade prices")
			s.AwaitNoFills()
			s.Get(c.path).Expect(200, "retail prices")
		})
	}
}

func TestPresetsShareNothingWithRequestsThatHaveAuthorization(t *testing.T) {
	for preset, lifetime := range map[string]string{"drupal": "max-age=600, public", "mediawiki": "s-maxage=600, must-revalidate, max-age=0"} {
		scenario.EachRoute(t, withPreset(preset), func(_ *testing.T, s *scenario.Scenario) {
			fields := []string{"Cache-Control: " + lifetime, "Vary: Cookie"}
			s.Origin.Handle("/list", okWith("first user's", fields...), okWith("stranger's", fields...), okWith("second user's", fields...))
			s.Get("/list", "Authorization: Basic YTph").Expect(200, "first user's")
			s.Get("/list").Expect(200, "stranger's")
			s.AwaitNoFills()
			s.Get("/list", "Authorization: Basic Yjpi").Expect(200, "second user's")
			s.Get("/list").Expect(200, "stranger's")
		})
	}
}
