package edge_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/routes"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const (
	signingKey   = "a key for signing URLs"
	originSecret = "only-the-origin-knows"
	insider      = "X-Forwarded-For: 10.1.1.1"
	outsider     = "X-Forwarded-For: 192.0.2.1"
)

// routed takes the settings of sites and routes from a file, in which ORIGIN is the scripted origin. Clients on
// loopback say who they are with X-Forwarded-For.
func routed(t *testing.T, text string) func(*config.Config) {
	return func(cfg *config.Config) {
		t.Helper()
		dir := t.TempDir()
		text := strings.ReplaceAll("origin: ORIGIN\n"+text, "ORIGIN", cfg.Origin[0].String())
		if !strings.Contains(text, "trusted_proxies") {
			text += "\ntrusted_proxies: 127.0.0.1"
		}
		for name, content := range map[string]string{"covey.yaml": text, "url.key": signingKey, "origin.secret": originSecret, "down.html": "<h1>Back soon</h1>"} {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		file, err := (&config.Source{File: filepath.Join(dir, "covey.yaml")}).Load()
		if err != nil {
			t.Fatal(err)
		}
		cfg.Sites, cfg.Routes, cfg.Rules, cfg.SiteOptions = file.Sites, file.Routes, file.Rules, file.SiteOptions
		cfg.TrustedProxies, cfg.ProxyProtocol = file.TrustedProxies, file.ProxyProtocol
	}
}

func signedTarget(t *testing.T, url string, life time.Duration) string {
	link, err := routes.ParseLink(url)
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimPrefix(link.Sign(signingKey, time.Now().Add(life)), link.Scheme+"://"+link.Host)
}

func TestGuardsApplyToHitsOnEveryRoute(t *testing.T) {
	t.Parallel()
	var visitors atomic.Int32
	scenario.EachRoute(t, scenario.Setup{Configure: routed(t, `
set_headers: {Strict-Transport-Security: max-age=1, Cache-Control: max-age=60}
routes:
  - {path: /admin/*, rewrite: /private/*}
  - {path: /admin/*, allow: 10.0.0.0/8}
  - {path: /login, rate_limit: 3/h}
  - {path: /videos/*, signed_with: url.key}
  - {deny: 10.6.6.6}`)}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("*", "content", fresh)
		for range 3 {
			s.Get("/admin/a", insider).Expect(200, "content").ExpectHeader("Strict-Transport-Security", "max-age=1")
			s.Get("/admin/a", outsider).ExpectStatus(403).ExpectHeader("Cache-Control", "no-store").ExpectHeader("Strict-Transport-Security", "max-age=1")
			s.Get("/admin/a", "X-Forwarded-For: 10.6.6.6").ExpectStatus(403)
			s.Get("/x/../%61dmin/a", outsider, "Covey-Client: 10.1.1.1").ExpectStatus(403)
		}
		s.Do(http.MethodPost, "/admin/a", strings.NewReader("x"), outsider).ExpectStatus(403)
		s.Origin.ExpectCount("/private/a", 1)

		// A miss, a hit and a 304 each count once, though some are offered to two servers or pass two edges.
		visitor := fmt.Sprint("X-Forwarded-For: 198.51.100.", visitors.Add(1))
		s.Origin.Reply("/login", "form", fresh, `ETag: "1"`)
		s.Get("/login", visitor).Expect(200, "form")
		s.Get("/login", visitor).Expect(200, "form").ExpectCache("hit")
		s.Get("/login", visitor, `If-None-Match: "1"`).ExpectStatus(304)
		if wait, _ := strconv.Atoi(s.Get("/login", visitor).ExpectStatus(429).Header.Get("Retry-After")); wait < 1 || wait > 1200 {
			t.Errorf("Retry-After is %d", wait)
		}

		film := s.URL("/videos/a?q=hd")
		s.Get(signedTarget(t, film, time.Hour)).Expect(200, "content")
		s.Get(signedTarget(t, film, 2*time.Hour)).Expect(200, "content").ExpectCache("hit")
		s.Get(signedTarget(t, film, -time.Hour)).ExpectStatus(403)
		s.Get("/videos/a?q=hd").ExpectStatus(403)
		if asked := s.Origin.Requests("/videos/a"); len(asked) != 1 || asked[0].Target != "/videos/a?q=hd" {
			t.Errorf("the origin was asked %+v", asked)
		}
		purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL(signedTarget(t, film, time.Hour)))})
		s.Get(signedTarget(t, film, time.Hour)).ExpectCache("!hit")
	})
}

func TestRoutesChooseTheOriginOnEveryRoute(t *testing.T) {
	t.Parallel()
	other := scenario.NewOrigin(t)
	other.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(200, r.RequestURI+" "+r.Header.Get("X-Origin-Secret"), fresh, "Location: /app/v2/next")(w, r)
	})
	scenario.EachRoute(t, scenario.Setup{Configure: routed(t, `
request_headers: {X-Origin-Secret: {file: origin.secret}}
routes:
  - {path: /api/*, origins: '`+other.Address().String()+`/app', rewrite: /v2/*}
  - {path: /old/*, redirect: /new/*}`)}, func(_ *testing.T, s *scenario.Scenario) {
		for _, cache := range []string{"!hit", "hit"} {
			s.Get("/api/a%2Fb?c", "X-Origin-Secret: guess").Expect(200, "/app/v2/a%2Fb?c "+originSecret).ExpectCache(cache).ExpectHeader("Location", "/api/next")
		}
		s.Do(http.MethodPost, "/api/a%2Fb?c", strings.NewReader("x")).Expect(200, "/app/v2/a%2Fb?c "+originSecret)
		s.Get("/api/a%2Fb?c").ExpectCache("!hit")
		s.Get("/api/..;/secret").ExpectStatus(400)
		s.Get("/old/a?b").ExpectStatus(301).ExpectHeader("Location", "/new/a?b")
		s.Origin.Reply("/v2/a", "the site's own", fresh)
		s.Get("/v2/a").Expect(200, "the site's own")
	})
}

func TestBackgroundFetchesAndSlicesFollowTheRoute(t *testing.T) {
	t.Parallel()
	other := scenario.NewOrigin(t)
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
		routed(t, "routes: {path: /v/*, origins: '"+other.Address().String()+"', rewrite: /files/*, signed_with: url.key, allow: 10.0.0.0/8}")(cfg)
		cfg.SliceSize = 64 * config.KiB
	}})
	other.Handle("/files/a", scenario.Respond(200, "old", "Cache-Control: max-age=0, stale-while-revalidate=600"), scenario.Respond(200, "new", fresh))
	link := signedTarget(t, s.URL("/v/a"), time.Hour)
	s.Get(link, insider).Expect(200, "old")
	s.Await("the copy has been revalidated", func() bool { return s.Get(link, insider).Body == "new" })

	film := noise(1 << 20)
	other.Handle("/files/film", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "film.mp4", time.Time{}, strings.NewReader(film))
	})
	link = signedTarget(t, s.URL("/v/film"), time.Hour)
	for _, e := range s.Cluster.Edges() {
		s.Via(e, scenario.HTTP2).Get(link, insider, "Range: bytes=500000-").Expect(206, film[500000:])
		s.Via(e, scenario.HTTP2).Get(link, outsider, "Range: bytes=500000-").ExpectStatus(403)
	}
}

func TestRedirectsOfWholeSites(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: routed(t, "redirect_https: true\nsites: {hosts: www.site.test, redirect: https://site.test}")})
	secure := s.Via(s.Edge(0), scenario.HTTP2)
	const challenge = "/.well-known/acme-challenge/token"
	s.Origin.Reply("*", "content", fresh)
	for range 2 {
		secure.Get("/a?b").Expect(200, "content")
		s.Get("/a?b", "X-Forwarded-Proto: https").Expect(200, "content")
		s.Get("/a?b").ExpectStatus(301).ExpectHeader("Location", "https://site.test/a?b")
	}
	s.Do(http.MethodPost, "/a", strings.NewReader("x")).ExpectStatus(308)
	s.Get("/a", "Host: "+s.Edge(0).Addrs().HTTP).ExpectHeader("Location", "https://"+s.Edge(0).Addrs().TLS+"/a")
	secure.Get("/a?b", "Host: www.site.test").ExpectStatus(301).ExpectHeader("Location", "https://site.test/a?b")
	s.Get(challenge).Expect(200, "content")
	s.Get(challenge, "Host: www.site.test").ExpectStatus(404)
	if n := s.Metric("covey_requests_total", "outcome=redirected"); n != 5 {
		t.Errorf("%v redirects were counted", n)
	}
}

func TestErrorPageStandsInForASilentOriginOnly(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{Configure: routed(t, "error_page: down.html")}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/dead", scenario.Die)
		s.Origin.Handle("/busy", scenario.Respond(503, "busy"))
		s.Get("/dead").Expect(502, "<h1>Back soon</h1>").ExpectHeader("Content-Type", "text/html; charset=utf-8").ExpectHeader("Cache-Control", "no-store")
		s.Get("/busy").Expect(503, "busy")
	})
}

func TestHintsAndPrefetchesRespectGuards(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: routed(t, `routes: [{path: /staff/*, allow: [10.0.0.0/8, 127.0.0.1]}, {path: /paid/*, signed_with: url.key}]`)})
	s.Origin.Reply("*", "script", fresh)
	paid := signedTarget(t, s.URL("/paid/a.js"), time.Hour)
	page := scriptTag("/staff/a.js") + scriptTag(paid) + scriptTag("/open.js")
	evictedPage(t, s, page, "/staff/a.js", paid, "/open.js")
	viewUntilFetched(s, "/open.js", 2, outsider)
	s.AwaitNoFills()
	s.Origin.ExpectCount("/staff/a.js", 1)
	s.Origin.ExpectCount("/paid/a.js", 1)

	browser := s.Via(s.Edge(0), scenario.HTTP2)
	for _, target := range []string{"/staff/a.js", paid, "/open.js"} {
		browser.Get(target, insider).Expect(200, "script")
	}
	awaitHints(s, browser, "/page", []string{scriptHint("/staff/a.js"), scriptHint("/open.js")}, insider)
	for _, e := range s.Cluster.Edges() {
		visitor := s.Via(e, scenario.HTTP2)
		awaitHints(s, visitor, "/page", []string{scriptHint("/open.js")}, outsider)
		// Page pull may have brought them to this edge by now.
		visitor.Get("/staff/a.js", outsider, "Referer: "+visitor.URL("/page")).ExpectStatus(403)
		visitor.Get("/paid/a.js", outsider, "Referer: "+visitor.URL("/page")).ExpectStatus(403)
	}
}

func TestRoutesReloadAndShow(t *testing.T) {
	t.Parallel()
	log := filepath.Join(t.TempDir(), "access.log")
	const limited = "request_headers: {X-Secret: " + originSecret + "}\nroutes:\n  - {path: /login, rate_limit: 1/h}\n  - {path: /v/*, signed_with: url.key, rewrite: /files/*}\n"
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		routed(t, limited)(cfg)
		cfg.AccessLog = log
	}})
	s.Origin.Reply("*", "content", fresh)
	s.Get("/login").ExpectStatus(200)
	s.Get("/a").ExpectStatus(200)
	link := signedTarget(t, s.URL("/v/a"), time.Hour)
	s.Get(link).ExpectStatus(200)

	cfg := *s.Edge(0).Config
	routed(t, limited+"  - {path: /a, deny: all}")(&cfg)
	if err := s.Edge(0).Reload(&cfg); err != nil {
		t.Fatal(err)
	}
	s.Get("/a", "Referer: "+s.URL(link)).ExpectStatus(403)
	s.Get("/login").ExpectStatus(429)

	told, err := s.Edge(0).Explain(t.Context(), &api.ExplainRequest{Url: s.URL(link)})
	want := []string{"/v/*: needs a signed URL", "/v/*: asks " + s.Origin.Address().String() + " for /files/a, changing X-Secret"}
	if err != nil || !slices.Equal(told.Routes, want) || len(told.Copies) != 1 {
		t.Errorf("explained as %v, %v", told, err)
	}
	var lines string
	s.Await("the requests have been logged", func() bool {
		text, _ := os.ReadFile(log)
		lines = string(text)
		return strings.Count(lines, "\n") == 5
	})
	for _, want := range []string{`"outcome":"denied","route":"/a"`, `"outcome":"limited","route":"/login"`, `"path":"/v/a"`} {
		if !strings.Contains(lines, want) {
			t.Errorf("the access log lacks %s:\n%s", want, lines)
		}
	}
	if shown := lines + s.Log(); strings.Contains(shown, "covey-signature") || strings.Contains(shown, originSecret) {
		t.Errorf("a credential shows in %s", shown)
	}
	if denied, limited := s.Metric("covey_requests_total", "outcome=denied"), s.Metric("covey_requests_total", "outcome=limited"); denied != 1 || limited != 1 {
		t.Errorf("%v count as denied and %v as limited", denied, limited)
	}
}

func TestUnequalOriginsShareLoadAndOneMayDie(t *testing.T) {
	t.Parallel()
	slow := scenario.NewOrigin(t)
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: routed(t,
		"sites: {hosts: site.test, origins: ['"+slow.Address().String()+"', ORIGIN], balance: least_requests}")})
	// The slow one answers a request only once the other has answered many more.
	const clients, each, lead = 8, 100, 20
	var fastAnswers, slowAnswers atomic.Int64
	progress, dying := sync.NewCond(new(sync.Mutex)), false
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		progress.L.Lock()
		fastAnswers.Add(1)
		progress.L.Unlock()
		progress.Broadcast()
		scenario.Respond(200, "ok", fresh)(w, r)
	})
	slow.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		progress.L.Lock()
		for until := fastAnswers.Load() + lead; fastAnswers.Load() < until && !dying; {
			progress.Wait()
		}
		dead := dying
		progress.L.Unlock()
		if dead {
			scenario.Die(w, r)
		}
		slowAnswers.Add(1)
		scenario.Respond(200, "ok", fresh)(w, r)
	})
	var visitors sync.WaitGroup
	var dead atomic.Bool
	for i := range clients {
		c := s.Via(s.Edge(i%2), scenario.HTTP1)
		visitors.Go(func() {
			for n, after := 0, 0; after < each/4; n++ {
				c.Get(fmt.Sprintf("/%d/%d", i, n)).Expect(200, "ok")
				if dead.Load() {
					after++
				}
			}
		})
	}
	s.Await("both origins have been at work", func() bool { return fastAnswers.Load() > each*clients/2 })
	if fast, slow := fastAnswers.Load(), slowAnswers.Load(); slow == 0 || slow > fast/2 {
		t.Errorf("the fast origin answered %d requests, and the slow one %d", fast, slow)
	}
	progress.L.Lock()
	dying = true
	progress.L.Unlock()
	progress.Broadcast()
	slow.Close()
	dead.Store(true)
	visitors.Wait()
}
