package edge_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// sendRaw writes a request as it is, and returns the response's status.
func sendRaw(t *testing.T, s *scenario.Scenario, request string) int {
	t.Helper()
	conn, err := net.Dial("tcp", s.Edge(0).Addrs().HTTP)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, request)
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodHead})
	if err != nil {
		t.Fatalf("%.40q: %v", request, err)
	}
	defer resp.Body.Close()
	return resp.StatusCode
}

func TestRequestsBeyondALimitOrForAnotherHostAreRefused(t *testing.T) {
	t.Parallel()
	other := scenario.NewOrigin(t)
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{scenario.Host}, cfg.Origin...)
		cfg.Origin, cfg.MaxURLLength, cfg.MaxHeaderSize = nil, 100, 4*config.KiB
	}})
	const host = "Host: " + scenario.Host + "\r\n"
	for request, want := range map[string]int{
		"GET /" + strings.Repeat("a", 100) + " HTTP/1.1\r\n" + host:                 414,
		"GET /a HTTP/1.1\r\n" + host + "X: " + strings.Repeat("a", 16<<10) + "\r\n": 431,
		"GET /a#b HTTP/1.1\r\n" + host:                                              400,
		"GET /a HTTP/1.1\r\nHost: unknown.test\r\n":                                 421,
		"GET " + other.Address().String() + "/a HTTP/1.1\r\n" + host:                421,
		"CONNECT " + other.Address().Host + " HTTP/1.1\r\n" + host:                  501,
	} {
		if got := sendRaw(t, s, request+"\r\n"); got != want {
			t.Errorf("%.40q got %d, want %d", request, got, want)
		}
	}
	s.Origin.ExpectCount("/a", 0)
	other.ExpectCount("/a", 0)

	s.Origin.Reply("/big-header", "", "X: "+strings.Repeat("a", 16<<10))
	s.Get("/big-header").ExpectStatus(502)
}

func TestCatchAllSiteIsNoOpenProxy(t *testing.T) {
	t.Parallel()
	s, other := scenario.Start(t, scenario.Setup{}), scenario.NewOrigin(t)
	sendRaw(t, s, "GET "+other.Address().String()+"/a HTTP/1.1\r\nHost: "+other.Address().Host+"\r\n\r\n")
	s.Origin.ExpectCount("/a", 1)
	other.ExpectCount("/a", 0)
}

func TestStalledUploadIsRefused(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.ClientTimeout = 200 * time.Millisecond }})
	s.Origin.Handle("/a", func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
	if got := sendRaw(t, s, "POST /a HTTP/1.1\r\nHost: site.test\r\nContent-Length: 10\r\n\r\nhalf"); got != 408 {
		t.Errorf("got %d, want 408", got)
	}
}

func TestTargetReachesTheOriginAsItWasSent(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement = "url-hash" }})
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scenario.Respond(200, r.RequestURI, fresh)(w, r) })
	for _, target := range []string{"/a%2Fb", "/a/b", "/a/../b", "//a/b", "/a?", "/a?b=%zz;c&&d", "/a|b{c}", "/%7Ea", "/~a"} {
		for _, e := range s.Cluster.Edges() {
			client := s.Via(e, scenario.HTTP1)
			req := client.NewRequest(http.MethodGet, target, nil)
			if !strings.HasPrefix(target, "//") {
				req.URL.Opaque, _, _ = strings.Cut(target, "?")
			}
			client.Send(req).Finish().Expect(200, target)
		}
	}
}

func TestHostIsKeyedAsTheOriginSeesIt(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(200, r.Header.Get("X-Forwarded-Proto")+" "+r.Host, fresh)(w, r)
	})
	s.Get("/a", "Host: SITE.test:80").Expect(200, "http site.test")
	s.Get("/a").ExpectCache("hit")
	s.Get("/a", "Host: site.test:81").Expect(200, "http site.test:81")
	s.Via(s.Edge(0), scenario.HTTP2).Get("/a").Expect(200, "https site.test")
}

var forwardingClaims = []string{
	"X-Forwarded-For: 198.51.100.1, 203.0.113.7, 10.0.0.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: other.test",
	"X_Forwarded_Host: other.test", "Forwarded: host=other.test", "X-Real-IP: 192.0.2.1", "Covey-Client: 192.0.2.1", "Covey-Scheme: https",
}

func TestForwardingFieldsOfAStrangerAreDropped(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "", fresh, "Covey-Refused: 1")
		s.Get("/a", forwardingClaims...).ExpectHeader("Covey-Refused", "")
		got := lastRequest(t, s, "/a")
		scheme, _, _ := strings.Cut(s.URL("/"), ":")
		expectField(t, got, "X-Forwarded-For", "127.0.0.1")
		expectField(t, got, "X-Forwarded-Proto", scheme)
		expectField(t, got, "X-Forwarded-Host", got.Host)
		for _, name := range []string{"X_Forwarded_Host", "Forwarded", "X-Real-IP", "Covey-Client", "Covey-Scheme"} {
			expectField(t, got, name, "")
		}
	})
}

func TestForwardingFieldsOfATrustedProxyAreBelieved(t *testing.T) {
	t.Parallel()
	trusting := scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("10.0.0.0/8")}
	}}
	scenario.EachRoute(t, trusting, func(t *testing.T, s *scenario.Scenario) {
		s.Get("/a", forwardingClaims...)
		expectField(t, lastRequest(t, s, "/a"), "X-Forwarded-For", "203.0.113.7")
		expectField(t, lastRequest(t, s, "/a"), "X-Forwarded-Proto", "https")
		s.Get("/b", `Forwarded: for="[2001:db8::1]:4711";proto=https`)
		expectField(t, lastRequest(t, s, "/b"), "X-Forwarded-For", "2001:db8::1")
	})
}

func TestFieldNamedInConnectionCannotPoisonAVariant(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(200, "in "+r.Header.Get("Accept-Language"), fresh, "Vary: Accept-Language")(w, r)
	})
	s.Get("/a", "Accept-Language: de", "Connection: accept-language").Expect(200, "in ")
	s.Get("/a", "Accept-Language: de").Expect(200, "in de")
}

func TestLoopIsDetected(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2})
	for _, entry := range s.Cluster.Edges() {
		cfg := *entry.Config
		cfg.Origin = []config.Origin{{Scheme: "http", Host: s.Edge(1).Addrs().HTTP}}
		if err := entry.Reload(&cfg); err != nil {
			t.Fatal(err)
		}
	}
	for i := range 4 {
		s.Get(fmt.Sprint("/", i), "CDN-Loop: another-cdn").ExpectStatus(508)
	}
}

func TestRules(t *testing.T) {
	t.Parallel()
	withRules := scenario.Setup{Configure: func(cfg *config.Config) {
		rule := func(path string, change func(*config.Rule)) {
			r := config.NewRule(path)
			change(&r)
			cfg.Rules = append(cfg.Rules, r)
		}
		rule("/bypass", func(r *config.Rule) { r.Bypass = true })
		rule("/session", func(r *config.Rule) { r.BypassCookies = []string{"sid"} })
		rule("/ttl*", func(r *config.Rule) { r.TTL = time.Hour })
		rule("/query", func(r *config.Rule) { r.IgnoreQuery, r.SortQuery = []string{"utm_*"}, true })
		rule("/lang", func(r *config.Rule) { r.KeyCookies, r.StripCookies = []string{"lang"}, true })
		rule("/headers", func(r *config.Rule) {
			r.SetHeaders, r.RemoveHeaders = map[string]string{"X-Set": "1"}, []string{"X-Powered-By"}
		})
	}}
	scenario.EachRoute(t, withRules, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			scenario.Respond(200, r.URL.RawQuery+r.Header.Get("Cookie"), fresh, "X-Powered-By: steam")(w, r)
		})
		s.Origin.Reply("/ttl", "", "Cache-Control: max-age=0")
		s.Origin.Reply("/ttl-private", "", "Cache-Control: private")
		for _, cache := range []string{"stored", "hit"} {
			s.Get("/bypass").ExpectCache("fwd=bypass")
			s.Get("/session", "Cookie: other=1").ExpectCache(cache)
			s.Get("/session", "Cookie: sid=1").Expect(200, "sid=1").ExpectCache("fwd=bypass")
			s.Get("/ttl").ExpectCache(cache)
			s.Get("/ttl-private").ExpectCache("!hit")
			s.Get("/query?b=2&utm_source="+cache+"&a=1").Expect(200, "a=1&b=2").ExpectCache(cache)
			s.Get("/lang", "Cookie: id="+cache+"; lang=de").Expect(200, "lang=de").ExpectCache(cache)
			s.Get("/lang", "Cookie: lang=fr").Expect(200, "lang=fr").ExpectCache(cache)
			s.Get("/headers").ExpectHeader("X-Set", "1").ExpectHeader("X-Powered-By", "").ExpectCache(cache)
		}
	})
}

func TestReloadKeepsConnectionsAndTheCache(t *testing.T) {
	t.Parallel()
	s, next := scenario.Start(t, scenario.Setup{}), scenario.NewOrigin(t)
	client, rest := s.Via(s.Edge(0), scenario.HTTP3), s.Barrier()
	s.Origin.Handle("/a", inTwoParts(rest, "one", "two", fresh))
	next.Reply("/b", "next")
	underWay := client.Go("/a").ExpectNext("one")

	cfg := *s.Edge(0).Config
	cfg.Origin, cfg.OriginCA = []config.Origin{next.Address()}, t.TempDir()+"/missing.pem"
	if err := s.Edge(0).Reload(&cfg); err == nil || !strings.Contains(err.Error(), "origin_ca") {
		t.Errorf("a reload with a missing file gave %v", err)
	}
	client.Get("/b").ExpectStatus(404)
	cfg.OriginCA = ""
	if err := s.Edge(0).Reload(&cfg); err != nil {
		t.Fatal(err)
	}
	client.Get("/b").Expect(200, "next")
	rest.Open()
	underWay.Finish().Expect(200, "onetwo")
	client.Get("/a").ExpectCache("hit")
}

func TestVaryOnTheClientsAddressGoesByWhatTheOriginSaw(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	}})
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(200, r.Header.Get("X-Forwarded-For"), fresh, "Vary: X-Forwarded-For")(w, r)
	})
	for _, client := range []string{"192.0.2.1", "192.0.2.2"} {
		s.Get("/a", "Forwarded: for="+client).Expect(200, client)
	}
	s.Get("/a", "X-Forwarded-For: 192.0.2.1").ExpectCache("hit")
}
