package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestOriginHostStaysInside(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: routed(t, `
origin_host: app.internal
routes:
  - {path: /rewritten/*, rewrite: /app/*}
  - {path: /own/*, origins: ORIGIN, origin_host: own.internal}
sites: {hosts: [a.test, www.a.test], origins: ORIGIN, origin_host: www.a.test}`)})
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scenario.Respond(301, "", r.Header.Get("Say"))(w, r) })
	_, port, _ := strings.Cut(s.Origin.Address().Host, ":")
	for _, c := range [][3]string{
		{"/a", "Location: http://app.internal/a/?b#c", "/a/?b#c"},
		{"/a", "Location: HTTP://App.Internal:" + port + "?b", "/?b"},
		{"/a", "Location: //app.internal//other.test", "/other.test"},
		{"/a", "Location: https://app.internal/a", "https://site.test/a"},
		{"/a", "Location: http://app.internal:1/a", "http://app.internal:1/a"},
		{"/a", "Location: http://app.internal.other.test/a", "http://app.internal.other.test/a"},
		{"/a", "Content-Location: http://app.internal/b", "/b"},
		{"/a", "Refresh: 5; url=http://app.internal/b", "5; url=/b"},
		{"/a", "Link: <http://app.internal/2>; rel=next, <//other.test/>; rel=me", "</2>; rel=next, <//other.test/>; rel=me"},
		{"/a", "Set-Cookie: a=1; Domain=.app.internal; Secure", "a=1; Secure"},
		{"/a", "Set-Cookie: a=1; Domain=site.test", "a=1; Domain=site.test"},
		{"/own/a", "Location: http://own.internal/own/a/", "/own/a/"},
		{"/rewritten/a", "Location: http://app.internal/app/a/", "/rewritten/a/"},
		{"/rewritten/a", "Set-Cookie: a=1; Path=/app", "a=1; Path=/rewritten"},
	} {
		field, _, _ := strings.Cut(c[1], ":")
		s.Get(c[0], "Say: "+c[1], "Cache-Control: no-store").ExpectHeader(field, c[2])
	}
	s.Get("/a", "Host: a.test", "Say: Location: http://www.a.test/a").ExpectHeader("Location", "http://www.a.test/a")
}

func TestRedirectRegainsWhatWasKeptFromTheOrigin(t *testing.T) {
	t.Parallel()
	setup := scenario.Setup{Configure: routed(t, "rules: {path: /*, ignore_query: utm_*}\nroutes: {path: /paid/*, signed_with: url.key}")}
	scenario.EachRoute(t, setup, func(t *testing.T, s *scenario.Scenario) {
		www := strings.Replace(s.URL("/"), "//", "//www.", 1)
		for path, to := range map[string]string{
			"/a": "/a/#top", "/b": "/b/?page=2&utm_id=own", "/c": "/c/2", "/away": "https://other.test/", "/paid/dir": "dir/", "/paid/gone": "/sorry",
			"/www": www, "/bucket": "/f?X-Amz-Signature=1",
		} {
			s.Origin.Handle(path, scenario.Respond(301, "", fresh, "Location: "+to))
		}
		for _, c := range [][2]string{
			{"/a?utm_id=1", "/a/?utm_id=1#top"}, {"/a?utm_id=2&utm_x", "/a/?utm_id=2&utm_x#top"}, {"/a", "/a/#top"},
			{"/b?utm_id=1&page=2&utm_x=3", "/b/?page=2&utm_id=own&utm_x=3"}, {"/c?page=2&utm_id=1", "/c/2"}, {"/away?utm_id=1", "https://other.test/"},
			{"/www?utm_id=1", www + "?utm_id=1"}, {"/bucket?utm_id=1", "/f?X-Amz-Signature=1"},
		} {
			s.Get(c[0]).ExpectStatus(301).ExpectHeader("Location", c[1])
		}
		s.Origin.ExpectCount("/a", 1)

		s.Origin.Reply("/paid/dir/", "index", fresh)
		s.Origin.Handle("/buy", scenario.Respond(302, "", "Location: "+signedTarget(t, s.URL("/paid/dir/"), time.Hour)))
		s.Get(s.Get("/buy?utm_id=1").Header.Get("Location")).Expect(200, "index")
		for _, life := range []time.Duration{time.Hour, 2 * time.Hour} {
			link := signedTarget(t, s.URL("/paid/dir"), life)
			onward := s.Get(link).ExpectStatus(301).Header.Get("Location")
			s.Get("/paid/"+onward).Expect(200, "index")
			if expiry := link[strings.Index(link, "?"):strings.Index(link, "&")]; !strings.Contains(onward, expiry) {
				t.Errorf("%s leads to %s, which has another lifetime", link, onward)
			}
		}
		s.Get(signedTarget(t, s.URL("/paid/gone"), time.Hour)).ExpectHeader("Location", "/sorry")
	})
}

func TestSignedPlaylistTakesAPlayersDirectives(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{Configure: routed(t, "routes: {path: /live/*, signed_with: url.key}")}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) { scenario.Respond(200, r.RequestURI, fresh)(w, r) })
		link := signedTarget(t, s.URL("/live/v.m3u8?a=1"), time.Hour)
		s.Get(link+"&_HLS_msn=5&_HLS_part=1&_HLS_skip=YES").Expect(200, "/live/v.m3u8?a=1&_HLS_msn=5&_HLS_part=1&_HLS_skip=YES")
		s.Get(strings.Replace(link, "?", "?_HLS_msn=6&", 1)).Expect(200, "/live/v.m3u8?a=1&_HLS_msn=6")
		s.Get(signedTarget(t, s.URL("/live/v.m3u8?_HLS_msn=7"), time.Hour)).Expect(200, "/live/v.m3u8?_HLS_msn=7")
		for _, added := range []string{"&_HLS_msn=5&a=2", "&_HLS_msn=5;a=2", "&_HLS_other=1", "&_HLS_msn=5&_HLS_msn=6"} {
			s.Get(link + added).ExpectStatus(403)
		}
		s.Get("/live/v.m3u8?_HLS_msn=5").ExpectStatus(403)
		s.Get(signedTarget(t, s.URL("/live/v.m3u8"), -time.Hour) + "&_HLS_msn=5").ExpectStatus(403)
	})
}

func TestRedirectSpendsItsRateLimitOnce(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: routed(t, "routes: {path: /old, redirect: /new, rate_limit: 4/h}")})
	for i, protocol := range scenario.Protocols {
		client, sender := s.Via(s.Edge(0), protocol), "X-Forwarded-For: 192.0.2."+string(rune('1'+i))
		for range 4 {
			client.Get("/old", sender).ExpectStatus(301)
		}
		client.Get("/old", sender).ExpectStatus(429)
	}
}

func TestEarlyHintsHavePublicAddresses(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: routed(t, "origin_host: app.internal\nroutes: {path: /shop/*, rewrite: /app/*}")})
	s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Link", scriptHint("http://app.internal/app/a.js"))
		w.WriteHeader(http.StatusEarlyHints)
		scenario.Respond(200, "page", fresh)(w, r)
	})
	for i, protocol := range scenario.Protocols {
		for edge := range 2 {
			page := s.Via(s.Edge(edge), protocol).Get(fmt.Sprint("/shop/", i, "/", edge)).Expect(200, "page")
			if got := strings.Join(hintsIn(page), ", "); got != scriptHint("/shop/a.js") {
				t.Errorf("%v: the hints are %q", protocol, got)
			}
		}
	}
}
