package edge_test

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const tag = `ETag: "v1"`

func expectField(t *testing.T, r scenario.Request, name, want string) {
	t.Helper()
	if got := strings.Join(r.Header.Values(name), ", "); got != want {
		t.Errorf("the origin got %s: %q for %s, want %q", name, got, r.Target, want)
	}
}

func lastRequest(t *testing.T, s *scenario.Scenario, path string) scenario.Request {
	t.Helper()
	requests := s.Origin.Requests(path)
	if len(requests) == 0 {
		t.Fatalf("the origin was never asked for %s", path)
	}
	return requests[len(requests)-1]
}

func TestSecondRequestIsAHit(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "body", fresh, tag, "X-Two: 1", "X-Two: 2", "Connection: x-hop", "X-Hop: 1", "Surrogate-Key: k", "Cache-Status: origin; hit")
		s.Origin.Reply("/empty", "", fresh)
		s.Get("/a").Expect(200, "body").ExpectCache("fwd=uri-miss", "stored")
		s.Get("/a").Expect(200, "body").ExpectCache("hit").
			ExpectHeader("X-Two", "1, 2").ExpectHeader("X-Hop", "").ExpectHeader("Surrogate-Key", "")
		s.Do(http.MethodHead, "/a", nil).Expect(200, "").ExpectCache("hit").ExpectHeader("Content-Length", "4")
		s.Get("/a", `If-None-Match: "v0", W/"v1"`).Expect(304, "").ExpectCache("hit").ExpectHeader("ETag", `"v1"`)
		s.Origin.ExpectCount("/a", 1)
		s.Get("/empty").Expect(200, "")
		s.Get("/empty").Expect(200, "").ExpectCache("hit")
	})
}

func TestRevalidationGivesAnUnconditionalClientTheBody(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/a", scenario.Respond(200, "body", fresh, expired, tag, "X-Kept: 1", "X-Changed: 1"),
			scenario.Respond(304, "", fresh, tag, "X-Changed: 2"))
		s.Get("/a")
		s.Get("/a").Expect(200, "body").ExpectCache("fwd=stale", "fwd-status=304").ExpectHeader("X-Changed", "2")
		expectField(t, lastRequest(t, s, "/a"), "If-None-Match", `"v1"`)
		s.Get("/a").Expect(200, "body").ExpectCache("hit").ExpectHeader("X-Kept", "1").ExpectHeader("X-Changed", "2")
	})
}

func TestClientsValidatorDoesNotEmptyAFill(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "body", fresh, tag)
		s.Get("/a", `If-None-Match: "v1"`).Expect(304, "")
		expectField(t, lastRequest(t, s, "/a"), "If-None-Match", "")
		s.Get("/a").Expect(200, "body")
		s.Origin.ExpectCount("/a", 1)

		s.Origin.Reply("/private", "body", "Cache-Control: private", tag)
		s.Get("/private", `If-None-Match: "v1"`).Expect(304, "")
	})
}

func TestNotModifiedWithACookieIsNotStored(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", scenario.Respond(200, "body", fresh, expired, tag),
		scenario.Respond(304, "", fresh, "Set-Cookie: id=ann"), scenario.Respond(200, "body", fresh))
	s.Get("/a")
	s.Get("/a").Expect(200, "body").ExpectHeader("Set-Cookie", "id=ann")
	s.Get("/a").Expect(200, "body").ExpectHeader("Set-Cookie", "")
}

func TestNotModifiedForAnotherVersionIsNotBelieved(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", scenario.Respond(200, "old", fresh, expired, tag),
		scenario.Respond(304, "", fresh, `ETag: "v2"`), scenario.Respond(200, "new", fresh, `ETag: "v2"`))
	s.Get("/a")
	s.Get("/a").Expect(200, "new")
	expectField(t, lastRequest(t, s, "/a"), "If-None-Match", "")
}

func TestHeadUpdatesOrDiscardsTheStoredResponse(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/same", scenario.Respond(200, "body", fresh, expired, tag), scenario.Respond(200, "body", fresh, tag, "X-New: 1"))
	s.Get("/same")
	s.Do(http.MethodHead, "/same", nil).Expect(200, "")
	s.Get("/same").Expect(200, "body").ExpectCache("hit").ExpectHeader("X-New", "1")

	s.Origin.Handle("/changed", scenario.Respond(200, "old", fresh, tag), scenario.Respond(200, "new", fresh, `ETag: "v2"`))
	s.Get("/changed")
	s.Do(http.MethodHead, "/changed", nil, "Cache-Control: no-cache").Expect(200, "")
	s.Get("/changed").Expect(200, "new")
}

func TestHeadThatProvesNothingRenewsNothing(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	const modified = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	for path, c := range map[string]struct {
		stored, answered string
		asked            []string
	}{
		"/tag-for-date": {modified, tag, nil},
		"/date-for-tag": {tag, modified, nil},
		"/overridden":   {tag, tag, []string{"X-HTTP-Method-Override: POST"}},
	} {
		s.Origin.Handle(path, scenario.Respond(200, "old", fresh, expired, c.stored), scenario.Respond(200, "new", fresh, c.answered))
		s.Get(path)
		s.Do(http.MethodHead, path, nil, c.asked...).Expect(200, "")
		s.Get(path).Expect(200, "new")
	}
}

func TestStaleWhileRevalidateAnswersAtOnceAndFetchesOnce(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.Respond(200, "old", fresh+", stale-while-revalidate=600", expired),
			scenario.After(gate, scenario.Respond(200, "new", fresh)))
		s.Get("/a")
		for range 3 {
			s.Get("/a").Expect(200, "old").ExpectCache("hit")
		}
		gate.Open()
		s.AwaitNoFills()
		s.Get("/a").Expect(200, "new").ExpectCache("hit")
		s.Origin.ExpectCount("/a", 2)
	})
}

func TestFailingOriginGivesStaleContentOnlyWhereAllowed(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	unavailable := scenario.Respond(503, "down", fresh)
	for i, c := range []struct {
		directives string
		failure    http.HandlerFunc
		status     int
	}{
		{", stale-if-error=600", unavailable, 200},
		{", stale-if-error=600", scenario.Die, 200},
		{"", scenario.Die, 200},
		{"", unavailable, 503},
		{", must-revalidate, stale-if-error=600", scenario.Die, 502},
		{", s-maxage=600", scenario.Die, 502},
		{", no-cache", scenario.Die, 502},
	} {
		path := "/" + strconv.Itoa(i)
		s.Origin.Handle(path, scenario.Respond(200, "old", fresh+c.directives, expired, tag), c.failure)
		s.Get(path)
		for range 2 {
			if r := s.Get(path).ExpectStatus(c.status); c.status == 200 {
				r.Expect(200, "old").ExpectCache("fwd=stale", "detail=stale-if-error")
			}
		}
	}
	if !strings.Contains(s.Log(), "origin request failed") {
		t.Error("the cause of the failure was not logged")
	}
}

func TestSilentOriginGives504(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.OriginTimeout = 20 * time.Millisecond }})
	s.Origin.Handle("/a", scenario.After(s.Barrier(), scenario.Die))
	s.Get("/a").ExpectStatus(504).ExpectCache("detail=origin-timeout")
	if !strings.Contains(s.Log(), "origin_timeout") {
		t.Error("the log does not name the timeout")
	}
}

func TestVaryNeedsEveryFieldToMatchAndStarNeverDoes(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
			scenario.Respond(200, r.Header.Get("A")+"/"+r.Header.Get("B"), fresh, "Vary: a", "Vary: B")(w, r)
		})
		s.Get("/a", "A: 1", "B: 2").Expect(200, "1/2")
		s.Get("/a", "A: 1", "B: 3").Expect(200, "1/3").ExpectCache("fwd=vary-miss")
		s.Get("/a", "A: 1").Expect(200, "1/").ExpectCache("fwd=vary-miss")
		s.Get("/a", "B: 2", "A: 1", "C: 9").Expect(200, "1/2").ExpectCache("hit")

		s.Origin.Reply("/star", "body", fresh, "Vary: A, *")
		s.Get("/star")
		s.Get("/star").ExpectCache("!hit")
	})
}

func TestVariantsBeyondTheLimitDisplaceTheOldest(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.MaxVariants = 2 }})
	s.Origin.Reply("/a", "body", fresh, "Vary: A")
	for _, value := range []string{"1", "2", "3"} {
		s.Get("/a", "A: "+value)
	}
	s.Get("/a", "A: 3").ExpectCache("hit")
	s.Get("/a", "A: 1").ExpectCache("fwd=vary-miss")
}

func TestAgeKeepsCountingAcrossAHop(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/a", "body", fresh, "Age: 100")
		for range 2 {
			if age, _ := strconv.Atoi(s.Get("/a").Header.Get("Age")); age < 100 || age > 200 {
				t.Errorf("Age is %d, want 100 or a little more", age)
			}
		}
	})
}

func TestAuthorizationSharesOnlyWhatIsPublic(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	const credential = "Authorization: Bearer ann"
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Respond(200, "for "+r.Header.Get("Authorization"), fresh)(w, r)
	})
	s.Get("/a", credential).Expect(200, "for Bearer ann").ExpectCache("detail=authorization")
	s.Get("/a").Expect(200, "for ")
	s.Get("/a", credential).Expect(200, "for Bearer ann")
	s.Get("/a").Expect(200, "for ").ExpectCache("hit")

	s.Origin.Reply("/public", "body", fresh+", public")
	s.Get("/public", credential)
	s.Get("/public", "Authorization: Bearer bob").ExpectCache("hit")
}

func TestRequestDirectives(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{"steady.test"}, cfg.Origin...).ClientRevalidate = false
	}})
	s.Origin.Reply("/a", "body", fresh)
	s.Get("/a", "Cache-Control: only-if-cached").ExpectStatus(504)
	s.Get("/a", "Cache-Control: no-store").Expect(200, "body").ExpectCache("!stored")
	s.Get("/a", "X-HTTP-Method-Override: DELETE").ExpectCache("!stored")
	s.Get("/a").ExpectCache("stored")
	s.Get("/a", "Cache-Control: only-if-cached").ExpectCache("hit")
	s.Get("/a", "Cache-Control: no-cache").ExpectCache("fwd=request")
	s.Get("/a", `If-Match: "x"`).ExpectCache("fwd=request")

	s.Get("/a", "Host: steady.test")
	s.Get("/a", "Host: steady.test", "Cache-Control: no-cache").ExpectCache("hit")
}

func TestWriteInvalidatesOnEveryEdge(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 3})
	readEverywhere := func(want string, targets ...string) {
		t.Helper()
		for _, e := range s.Cluster.Edges() {
			for _, target := range targets {
				s.Via(e, scenario.HTTP1).Get(target).Expect(200, want)
			}
		}
	}
	s.Origin.Reply("*", "old", fresh)
	readEverywhere("old", "/item", "/list", "/other")
	s.Get("/foreign", "Host: other.test")
	s.Origin.Reply("*", "new", fresh)
	writer := s.Via(s.NonHolder("/item"), scenario.HTTP1)

	s.Origin.Handle("/item", scenario.Respond(500, ""), scenario.Respond(204, "", "Location: list", "Content-Location: http://other.test/foreign"),
		scenario.Respond(200, "new", fresh))
	writer.Do(http.MethodPut, "/item", strings.NewReader("x")).ExpectStatus(500)
	readEverywhere("old", "/item")
	writer.Do(http.MethodPut, "/item", strings.NewReader("x")).ExpectStatus(204).ExpectCache("fwd=method")
	readEverywhere("new", "/item", "/list")
	readEverywhere("old", "/other")
	s.Get("/foreign", "Host: other.test").Expect(200, "old")
}

func TestWriteDuringAFillKeepsItFromTheStore(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "old", fresh)), scenario.Respond(204, ""), scenario.Respond(200, "new", fresh))
		before := s.Go("/a")
		gate.AwaitArrivals(1)
		s.Do(http.MethodDelete, "/a", nil).ExpectStatus(204)
		s.Get("/a").Expect(200, "new")
		gate.Open()
		before.Finish().Expect(200, "old")
		s.Get("/a").Expect(200, "new").ExpectCache("hit")
	})
}

func TestUncacheableAnswerRemovesTheCopyOnlyIfItIsAboutTheObject(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	for status, then := range map[int]string{403: "hit", 500: "hit", 404: "!hit", 200: "!hit"} {
		path := "/" + strconv.Itoa(status)
		s.Origin.Handle(path, scenario.Respond(200, "body", fresh), scenario.Respond(status, "", "Cache-Control: no-store"))
		s.Get(path)
		s.Get(path, "Cache-Control: no-cache").ExpectStatus(status)
		s.Get(path).ExpectCache(then)
	}
}
