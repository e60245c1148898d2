package edge_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func hintsIn(r *scenario.Response) (links []string) {
	for _, interim := range r.Interim {
		if interim.Status == http.StatusEarlyHints {
			links = append(links, interim.Header.Values("Link")...)
		}
	}
	return links
}

func scriptHint(path string) string { return "<" + path + ">; rel=preload; as=script" }
func scriptTag(path string) string  { return `<script src="` + path + `"></script>` }

func awaitHints(s *scenario.Scenario, c *scenario.Client, page string, want []string, fields ...string) {
	s.Await(fmt.Sprintf("%s has the hints %q", page, want), func() bool {
		return slices.Equal(hintsIn(c.Get(page, append(fields, navigating)...)), want)
	})
}

// whileOthersLearn repeats an act for as long as it takes two ordinary pages, one after the other, to get a hint.
// Whatever the act could teach has taken effect by then.
func whileOthersLearn(s *scenario.Scenario, c *scenario.Client, act func()) {
	s.Origin.Reply("/ordinary.js", "script", fresh)
	c.Get("/ordinary.js")
	s.Origin.Reply("/ordinary", scriptTag("/ordinary.js"), htmlType, noStore)
	for _, page := range []string{"/ordinary?1", "/ordinary?2"} {
		s.Await("an ordinary page has its hint", func() bool {
			act()
			return len(hintsIn(c.Get(page, navigating))) > 0
		})
	}
}

func TestHintsNameCriticalStablePublicObjects(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{"quiet.test"}, cfg.Origin...).EarlyHints = false
	}})
	var version atomic.Int32
	s.Origin.Handle("/", func(w http.ResponseWriter, r *http.Request) {
		page := scriptTag("/app.js") + scriptTag("//static.test/lib.js") + scriptTag("/uncacheable.js") +
			scriptTag(fmt.Sprint("/changing.js?", version.Add(1))) +
			`<script async src=/async.js></script><link rel=stylesheet href=/app.css><img src=/photo.jpg><img src=/icon.png>`
		scenario.Respond(http.StatusOK, page, htmlType, noStore)(w, r)
	})
	s.Origin.Reply("*", "asset", fresh)
	for _, large := range []string{"/async.js", "/photo.jpg"} {
		s.Origin.Reply(large, noise(20<<10), fresh)
	}
	s.Origin.Reply("/uncacheable.js", "script", noStore)
	s.Origin.Reply("/app.css", `@font-face { src: url(a.woff2) } @font-face { src: url(unused.woff2) }`, cssType, fresh)
	browser := s.Via(s.Edge(0), scenario.HTTP2)
	for _, host := range []string{"Host: site.test", "Host: quiet.test"} {
		for _, asset := range []string{"/app.js", "/uncacheable.js", "/async.js", "/app.css", "/photo.jpg", "/icon.png", "/a.woff2"} {
			browser.Get(asset, host)
		}
	}
	browser.Get("/lib.js", "Host: static.test")
	want := []string{
		"</app.css>; rel=preload; as=style", "</a.woff2>; rel=preload; as=font; crossorigin",
		scriptHint("/app.js"), scriptHint("//static.test/lib.js"), "</icon.png>; rel=preload; as=image; fetchpriority=low",
	}
	s.Await("the page has its hints", func() bool {
		if hints := hintsIn(browser.Get("/", navigating, "Host: quiet.test")); hints != nil {
			t.Fatalf("a site that has turned hints off got %q", hints)
		}
		r := browser.Get("/", navigating).ExpectHeader("Link", "")
		browser.Get(fmt.Sprint("/changing.js?", version.Load()))
		return slices.Equal(hintsIn(r), want)
	})

	// An edge that has never seen the page gets them while the origin is still at work.
	working := s.Barrier()
	s.Origin.Handle("/", scenario.After(working, scenario.Respond(http.StatusOK, "page", htmlType, noStore)))
	sent := s.Metric("covey_early_hints_total")
	call := s.Via(s.Edge(1), scenario.HTTP3).Go("/", navigating, "Cookie: user=alice")
	s.Await("the hints have gone out", func() bool { return s.Metric("covey_early_hints_total") > sent })
	working.Open()
	if hints := hintsIn(call.Finish().Expect(http.StatusOK, "page")); !slices.Equal(hints, want) {
		t.Errorf("over HTTP/3 the hints are %q, want %q", hints, want)
	}
	if hints := hintsIn(s.Get("/", navigating, "Cookie: user=alice")); hints != nil {
		t.Errorf("a client on HTTP/1.1 got %q", hints)
	}
	if hints := hintsIn(browser.Get("/", "Sec-Fetch-Dest: empty")); hints != nil {
		t.Errorf("a request that is no navigation got %q", hints)
	}
}

func TestOneUsersResponseIsNeverHintedToAnother(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		keyed := config.NewRule("/keyed")
		keyed.KeyCookies = []string{"user"}
		cfg.Rules, cfg.TrustedProxies = []config.Rule{keyed}, []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	}})
	const alice, private = "Cookie: user=alice", "Cache-Control: private"
	pages := map[string]struct{ request, response []string }{
		"/cookie":        {[]string{alice}, []string{noStore}},
		"/authorization": {[]string{"Authorization: Bearer alice"}, []string{noStore}},
		"/unknown-field": {[]string{"X-Api-Key: alice"}, []string{noStore}},
		"/private":       {nil, []string{private}},
		"/sets-cookie":   {nil, []string{noStore, "Set-Cookie: user=alice"}},
		"/keyed":         {[]string{alice}, []string{fresh}},
		"/varies":        {[]string{alice}, []string{fresh, "Vary: Cookie"}},
		"/varies-oddly":  {[]string{"X-User: alice"}, []string{fresh, "Vary: X-User"}},
	}
	browser := s.Via(s.Edge(0), scenario.HTTP2)
	s.Origin.Reply("/alice.js", "public, if one knows the name", fresh)
	browser.Get("/alice.js")
	for path, page := range pages {
		own := scenario.Respond(http.StatusOK, scriptTag("/alice.js"), append(page.response, htmlType, "Link: "+scriptHint("/alice.js"))...)
		s.Origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.Header.Get("Cookie"), "bob") {
				scenario.Respond(http.StatusOK, "", noStore)(w, r)
			} else {
				own(w, r)
			}
		})
	}
	whileOthersLearn(s, browser, func() {
		for path, page := range pages {
			browser.Get(path, append(page.request, navigating)...).ExpectStatus(http.StatusOK)
			if path == "/varies-oddly" {
				browser.Get(path, "X-User: alice's other token", navigating)
			}
			if hints := hintsIn(browser.Get(path, navigating, "Cookie: user=bob")); hints != nil {
				t.Fatalf("%s: Bob was hinted %q", path, hints)
			}
		}
	})

	// What two strangers are both told is neither's secret.
	awaitHints(s, browser, "/private", []string{scriptHint("/alice.js")}, "X-Forwarded-For: 192.0.2.7")
}

func TestRefererPlantsNoHintAndCausesNoFetch(t *testing.T) {
	t.Parallel()
	outside := scenario.NewOrigin(t)
	foreign := "http://" + outside.Address().Host + "/foreign.js"
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{scenario.Host}, cfg.Origin...)
		cfg.Origin = nil
	}})
	s.Origin.Reply("/", scriptTag("/app.js")+scriptTag(foreign), htmlType, fresh)
	s.Origin.Reply("*", "asset", fresh)
	browser := s.Via(s.Edge(0), scenario.HTTP2)
	browser.Get("/app.js")
	whileOthersLearn(s, browser, func() {
		browser.Get("/", navigating, "Referer: "+foreign, "Link: "+scriptHint("/planted.js"))
		browser.Get("/planted.js", "Referer: "+browser.URL("/"), "Sec-Fetch-Dest: script")
		browser.Get("/planted.css", "Referer: "+browser.URL("/"), "Sec-Fetch-Dest: style")
		browser.Get("/app.js", "Referer: "+browser.URL("/never-asked-for"))
	})
	awaitHints(s, browser, "/", []string{scriptHint("/app.js")})
	outside.ExpectCount("/foreign.js", 0)
	s.Origin.ExpectCount("/foreign.js", 0)
	s.Origin.ExpectCount("/never-asked-for", 0)
}

func TestOldDeploymentIsNeitherHintedNorPulled(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement = "url-hash" }})
	s.Origin.Reply("*", "asset", fresh)
	entry := s.NonHolder("/v1.js")
	browser := s.Via(entry, scenario.H2C)
	pulled := func() bool {
		browser.Get("/", navigating)
		return fromFront(browser.Get("/v1.js", "Referer: "+s.URL("/")))
	}
	s.Origin.Reply("/", scriptTag("/v1.js"), htmlType, noStore)
	s.Await("the first version is pulled", pulled)
	awaitHints(s, browser, "/", []string{scriptHint("/v1.js")})

	s.Origin.Reply("/", scriptTag("/v2.js"), htmlType, noStore)
	browser.Get("/v2.js")
	awaitHints(s, browser, "/", []string{scriptHint("/v2.js")})
	browser.Get("/v1.js", "Cache-Control: no-cache") // This takes it out of the pull buffer.
	whileOthersLearn(s, browser, func() {
		if pulled() {
			t.Fatal("the old script is still pulled")
		}
	})

	s.Origin.Handle("/", scenario.Respond(http.StatusForbidden, "members only", noStore))
	awaitHints(s, browser, "/", nil)
}

func TestCachedPageIsHintedUntilItChanges(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	browser := s.Via(s.Edge(0), scenario.HTTP2)
	s.Origin.Reply("*", "asset", fresh)
	s.Origin.Reply("/", scriptTag("/a.js")+scriptTag("/b.js"), htmlType, fresh)
	browser.Get("/a.js")
	browser.Get("/b.js")
	awaitHints(s, browser, "/", []string{scriptHint("/a.js"), scriptHint("/b.js")})
	s.Origin.Reply("/", scriptTag("/b.js"), htmlType, fresh)
	purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/"))})
	awaitHints(s, browser, "/", []string{scriptHint("/b.js")})
	s.Origin.ExpectCount("/", 2)
}

func TestNothingIsHintedThatABrowserWouldAskForAgain(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		ruled, rewritten := config.NewRule("/ruled.js"), config.NewRule("/rewritten.js")
		ruled.DefaultTTL, rewritten.SetHeaders = time.Hour, map[string]string{"Cache-Control": "no-cache"}
		cfg.Rules = []config.Rule{ruled, rewritten}
	}})
	browser, page := s.Via(s.Edge(0), scenario.HTTP2), ""
	for path, fields := range map[string][]string{
		"/plain.js": {fresh, "Vary: Accept-Encoding"}, "/ruled.js": nil, "/rewritten.js": {fresh}, "/accept.js": {fresh, "Vary: Accept"},
		"/edge-only.js": {noStore, "CDN-Cache-Control: max-age=60"}, "/checked.js": {"Cache-Control: no-cache", `ETag: "1"`},
		"/shared.js": {"Cache-Control: max-age=0, s-maxage=60"}, "/outlived.js": {"Cache-Control: max-age=60, s-maxage=86400"},
	} {
		s.Origin.Reply(path, "script", fields...)
		browser.Get(path)
		if path != "/plain.js" {
			page += scriptTag(path)
		}
	}
	s.Origin.Reply("/", scriptTag("/plain.js")+page, htmlType, noStore)
	awaitHints(s, browser, "/", []string{scriptHint("/plain.js")})

	s.Origin.Reply("/shared.js", "script", fresh)
	browser.Get("/shared.js", "Cache-Control: no-cache")
	awaitHints(s, browser, "/", []string{scriptHint("/plain.js"), scriptHint("/shared.js")})

	s.Origin.Reply("/plain.js", "script", noStore)
	browser.Get("/plain.js", "Cache-Control: no-cache", "Sec-Fetch-Dest: script")
	awaitHints(s, browser, "/", []string{scriptHint("/shared.js")})
}
