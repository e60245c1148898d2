package edge_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestPurgeAndWriteReachEverySpelling(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		targets := []string{"/caf%C3%A9/it's?q=a+b", "/caf%c3%a9/it%27s?q=a%20b", "/%63af%C3%A9/./it's?q=a+b"}
		const typed = "/café/it%27s?q=a b"
		version := 0
		for name, invalidate := range map[string]func(){
			"url":    func() { purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_URL, s.URL("."+typed))) },
			"prefix": func() { purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_PREFIX, s.URL("/café/it'"))) },
			"site":   func() { purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_SITE, s.URL("."))) },
			"write":  func() { s.Do(http.MethodPut, targets[1], nil) },
			"location": func() {
				s.Origin.Reply("/form", "", "Location: "+s.URL(".:443/caf%c3%A9/it's?q=a+b"))
				s.Do(http.MethodPost, "/form", nil)
			},
		} {
			old := fmt.Sprint(version)
			s.Origin.Reply("*", old, fresh)
			for _, target := range targets {
				s.Get(target).Expect(http.StatusOK, old)
			}
			version++
			s.Origin.Reply("*", fmt.Sprint(version), fresh)
			invalidate()
			for _, target := range targets {
				if s.Get(target).Body == old {
					t.Errorf("%s: %s still has the old body", name, target)
				}
			}
		}
	})
}

func TestTagsAreSeparatedByCommasOrSpaces(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	for i, c := range []struct {
		field, tag string
		purged     bool
	}{
		{"Surrogate-Key: /books/1, /authors/2", "/books/1", true}, {"Surrogate-Key: a,b,c", "b", true}, {"Surrogate-Key: a,b", "a,b", true},
		{"Cache-Tag: a b\tc", "b", true}, {"Cache-Tag: summer sale, x", "summer sale", true}, {"Surrogate-Key: b", "a, b", true},
		{"Cache-Tag: winter sale", "summer sale", false}, {"Surrogate-Key: ab, bc", "b", false},
	} {
		target := fmt.Sprint("/", i)
		s.Origin.Reply(target, "body", fresh, c.field)
		s.Get(target)
		s.AwaitNoFills()
		purgeEverywhere(t, s, purgeOf(api.PurgeKind_PURGE_KIND_TAG, c.tag))
		if s.Get(target).HasCache("hit") == c.purged {
			t.Errorf("%q after a purge of %q: want purged = %t", c.field, c.tag, c.purged)
		}
	}
}

func TestOriginGetsTargetAndHostAsSentFromEveryEdge(t *testing.T) {
	t.Parallel()
	for _, server := range []string{config.Default().HTTPServer, "stock"} {
		s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.HTTPServer = server }})
		s.Origin.Handle("*", func(w http.ResponseWriter, r *http.Request) {
			scenario.Respond(http.StatusOK, r.Host+" "+r.RequestURI, fresh)(w, r)
		})
		for request, want := range map[string]string{
			"GET /a%2fb|é?%zz HTTP/1.1\r\nHost: A.test:80":           "a.test /a%2fb|é?%zz",
			"GET //a%2Fb%3b|é?| HTTP/1.1\r\nHost: a.test.":           "a.test. //a%2Fb%3b%7C%C3%A9?|",
			"GET http://b.test/a%2Fb|{é}? HTTP/1.1\r\nHost: a":       "b.test /a%2Fb|{é}?",
			"GET HTTP://b.test:81?next=/x HTTP/1.1\r\nHost: a":       "b.test:81 /?next=/x",
			"GET http://b.test HTTP/1.1\r\nHost: a":                  "b.test /",
			"GET /twice HTTP/1.1\r\nHost: a.test:80:80":              "a.test /twice",
			"GET /no-host HTTP/1.0":                                  s.Origin.Address().Host + " /no-host",
			"GET /empty-host HTTP/1.1\r\nConnection: close\r\nHost:": s.Origin.Address().Host + " /empty-host",
		} {
			for _, e := range s.Cluster.Edges() {
				if got := bodyOfRaw(t, e.Addrs().HTTP, request+"\r\n\r\n"); got != want {
					t.Errorf("%s, %q: the origin saw %q, want %q", server, request, got, want)
				}
			}
		}
	}
}

func bodyOfRaw(t *testing.T, addr, request string) string {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, request)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatalf("%q: %v", request, err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

func TestOptionsForTheWholeServerGoToTheOrigin(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		req := s.NewRequest(http.MethodOptions, "/", nil)
		req.URL.Path = "*"
		// The scripted origin's own server answers it.
		s.Send(req).Finish().Expect(http.StatusOK, "").ExpectCache("fwd=method")
	})
}

func TestNoLengthIsInventedForAResponseWithoutABody(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/chunked", func(w http.ResponseWriter, _ *http.Request) { scenario.Begin(w, "body", noStore) })
		s.Do(http.MethodHead, "/chunked", nil).ExpectStatus(http.StatusOK).ExpectHeader("Content-Length", "")
		s.Origin.Reply("/stored", "body", fresh, `ETag: "1"`)
		s.Get("/stored")
		s.Do(http.MethodHead, "/stored", nil).ExpectHeader("Content-Length", "4")
		s.Get("/stored", `If-None-Match: "1"`).ExpectStatus(http.StatusNotModified).ExpectHeader("Content-Length", "")
	})
}
