package edge_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const (
	fresh = "Cache-Control: max-age=600"
	// expired makes a fresh response arrive at the end of its lifetime, so that no test waits for time to pass.
	expired = "Age: 600"
)

// noise returns the same incompressible bytes for the same size.
func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	return string(data)
}

func lengthOf(body string) string { return "Content-Length: " + strconv.Itoa(len(body)) }

// inTwoParts sends a body's first part, and the second once the barrier opens.
func inTwoParts(b *scenario.Barrier, first, second string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		scenario.Begin(w, first, fields...)
		b.Wait()
		scenario.Send(w, second)
	}
}

// crowd starts a leader and n waiters for a target whose handler waits at the barrier.
func crowd(s *scenario.Scenario, b *scenario.Barrier, target string, n int, fields ...string) (leader *scenario.Call, waiters []*scenario.Call) {
	leader = s.Go(target, fields...)
	b.AwaitArrivals(1)
	for range n {
		waiters = append(waiters, s.Go(target, fields...))
	}
	s.AwaitWaiters(n)
	return leader, waiters
}

func TestPrivateReplyIsNotSharedWithAWaiter(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for path, fields := range map[string][]string{
			"/private":  {"Cache-Control: private, max-age=600"},
			"/cookie":   {fresh, "Set-Cookie: session=secret"},
			"/no-store": {"Cache-Control: no-store"},
			"/no-cache": {"Cache-Control: no-cache", `ETag: "1"`},
			"/vary":     {fresh, "Vary: X-User"},
		} {
			gate := s.Barrier()
			s.Origin.Handle(path, scenario.After(gate, func(w http.ResponseWriter, r *http.Request) {
				scenario.Respond(200, "for "+r.Header.Get("X-User"), fields...)(w, r)
			}))
			ann := s.Go(path, "X-User: ann")
			gate.AwaitArrivals(1)
			bob := s.Go(path, "X-User: bob")
			s.AwaitWaiters(1)
			gate.Open()
			ann.Finish().Expect(200, "for ann")
			bob.Finish().Expect(200, "for bob").ExpectCache("!collapsed", "!hit")
			s.Get(path, "X-User: cy").Expect(200, "for cy")
		}
	})
}

func TestWithheldCookieGoesToTheLeaderAlone(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "shared", `Cache-Control: max-age=600, no-cache="Set-Cookie"`, "Set-Cookie: id=1")))
		leader, waiters := crowd(s, gate, "/a", 1)
		gate.Open()
		leader.Finish().Expect(200, "shared").ExpectHeader("Set-Cookie", "id=1")
		waiters[0].Finish().Expect(200, "shared").ExpectCache("collapsed").ExpectHeader("Set-Cookie", "")
		s.Get("/a").ExpectCache("hit").ExpectHeader("Set-Cookie", "")
	})
}

func TestFirstClientHangsUpDuringAFill(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for path, fields := range map[string][]string{"/chunked": {fresh}, "/sized": {fresh, lengthOf("onetwo")}} {
			rest := s.Barrier()
			s.Origin.Handle(path, inTwoParts(rest, "one", "two", fields...))
			first := s.Go(path).ExpectNext("one")
			second := s.Go(path).ExpectNext("one") // It reads while the fill is still arriving.
			first.HangUp()
			rest.Open()
			second.Finish().Expect(200, "onetwo").ExpectCache("collapsed")
			s.Get(path).Expect(200, "onetwo").ExpectCache("hit")
			s.Origin.ExpectCount(path, 1)
		}
	})
}

func TestLeaderCancelledBeforeTheHeadersStillFills(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "body", fresh)))
		leader, waiters := crowd(s, gate, "/a", 2)
		leader.HangUp()
		gate.Open()
		for _, waiter := range waiters {
			waiter.Finish().Expect(200, "body")
		}
		s.Origin.ExpectCount("/a", 1)
	})
}

func TestFailedFillReleasesItsWaitersAndTheKey(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, scenario.Die))
		leader, waiters := crowd(s, gate, "/a", 2)
		gate.Open()
		for _, call := range append(waiters, leader) {
			call.Finish().ExpectStatus(502)
		}
		s.Origin.Reply("/a", "back", fresh)
		s.Get("/a").Expect(200, "back").ExpectCache("stored")
	})
}

func TestWaitersForAnUncacheableURLGoToTheOriginTogether(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		const n = 5
		private := scenario.Respond(200, "mine", "Cache-Control: private")
		first, together, later := s.Barrier(), s.Barrier(), s.Barrier()
		s.Origin.Handle("/a", scenario.After(first, private), scenario.After(together, private))
		leader, calls := crowd(s, first, "/a", n)
		first.Open()
		together.AwaitArrivals(n)
		together.Open()
		for _, call := range append(calls, leader) {
			call.Finish().Expect(200, "mine")
		}

		// It is remembered: the next ones wait for nobody, and take no hop.
		s.Origin.Handle("/a", scenario.After(later, private))
		calls = []*scenario.Call{s.Go("/a"), s.Go("/a")}
		later.AwaitArrivals(len(calls))
		later.Open()
		for _, call := range calls {
			if edges := call.Finish().Expect(200, "mine").Edges(); len(edges) != 1 {
				t.Errorf("a request known to be uncacheable passed %v", edges)
			}
		}

		// And forgotten as soon as the origin changes its mind.
		s.Origin.Reply("/a", "ours", fresh)
		for range 3 {
			s.Get("/a").Expect(200, "ours")
		}
		s.Get("/a").ExpectCache("hit")
	})
}

func TestSignedInUsersDoNotKeepOthersFromTheCache(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", scenario.Respond(200, "mine", "Cache-Control: private"), scenario.Respond(200, "ours", fresh))
	s.Get("/a", "Cookie: session=1").Expect(200, "mine")
	s.Get("/a").Expect(200, "ours").ExpectCache("stored")
}

func TestWaiterIsReportedAsCollapsed(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "body", fresh)))
		leader, waiters := crowd(s, gate, "/a", 1)
		gate.Open()
		leader.Finish().Expect(200, "body").ExpectCache("fwd=uri-miss", "stored", "!collapsed")
		waiters[0].Finish().Expect(200, "body").ExpectCache("fwd=uri-miss", "collapsed", "!hit")
	})
}

func TestWaitersCollapseByVariant(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	english, german := s.Barrier(), s.Barrier()
	s.Origin.Handle("/a",
		scenario.After(english, scenario.Respond(200, "hello", fresh, "Vary: Accept-Language")),
		scenario.After(german, scenario.Respond(200, "hallo", fresh, "Vary: Accept-Language")))
	leader := s.Go("/a", "Accept-Language: en")
	english.AwaitArrivals(1)
	waiters := []*scenario.Call{s.Go("/a", "Accept-Language: de"), s.Go("/a", "Accept-Language: de")}
	s.AwaitWaiters(2)
	english.Open()
	leader.Finish().Expect(200, "hello")
	german.AwaitArrivals(1)
	german.Open()
	for _, waiter := range waiters {
		waiter.Finish().Expect(200, "hallo")
	}
	s.Origin.ExpectCount("/a", 2)
}

func TestSlowReaderHoldsBackNobody(t *testing.T) {
	t.Parallel()
	body := noise(12 << 20) // More than the sockets and windows on the way can hold.
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		rest := s.Barrier()
		s.Origin.Handle("/a", inTwoParts(rest, body[:10], body[10:], fresh, lengthOf(body)))
		slow := s.Go("/a").ExpectNext(body[:10])
		fast := s.Via(s.Holder("/a"), s.Protocol).Go("/a")
		fast.Head().ExpectCache("collapsed")
		rest.Open()
		if n, err := io.Copy(io.Discard, fast); err != nil || int(n) != len(body) {
			t.Errorf("the fast reader got %d bytes, and %v", n, err)
		}
		slow.ExpectNext(body[10:1000]).HangUp()
	})
}

func TestThousandRequestsAcrossFourEdgesCauseOneFetch(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 4})
	gate := s.Barrier()
	s.Origin.Handle("/cold", scenario.After(gate, scenario.Respond(200, "body", fresh)))
	var calls []*scenario.Call
	for i, e := range s.Cluster.Edges() {
		client := s.Via(e, scenario.H2C)
		client.Get("/opens-the-connection")
		for j := range 250 {
			calls = append(calls, client.Go("/cold", fmt.Sprintf("Referer: http://site.test/page-%d-%d", i, j%5)))
		}
	}
	s.AwaitWaiters(len(calls) - 1)
	gate.Open()
	for _, call := range calls {
		call.Finish().Expect(200, "body")
	}
	s.Origin.ExpectCount("/cold", 1)
}

func TestOriginDiesMidBody(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for path, fields := range map[string][]string{
			"/chunked":         {fresh},
			"/sized":           {fresh, "Content-Length: 100"},
			"/private-chunked": {"Cache-Control: private"},
			"/private-sized":   {"Cache-Control: private", "Content-Length: 100"},
		} {
			death := s.Barrier()
			s.Origin.Handle(path, func(w http.ResponseWriter, r *http.Request) {
				scenario.Begin(w, "part", fields...)
				death.Wait()
				scenario.Die(w, r)
			})
			calls := []*scenario.Call{s.Go(path).ExpectNext("part"), s.Go(path).ExpectNext("part")}
			death.Open()
			for _, call := range calls {
				call.Finish().ExpectBroken()
			}
			s.Origin.Reply(path, "whole", fresh)
			s.Get(path).Expect(200, "whole").ExpectCache("!hit")
		}
	})
}

func TestBodyEndedOnlyByTheConnectionIsNotStored(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", raw("HTTP/1.0 200 OK\r\n"+fresh+"\r\n\r\nperhaps only a part"))
	s.Get("/a").Expect(200, "perhaps only a part").ExpectCache("detail=unframed")
	s.Get("/a").ExpectCache("!hit")
}

// raw returns a handler that writes these bytes and closes the connection.
func raw(response string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, response)
			conn.Close()
		}
	}
}

func TestFillsBeyondTheLimitAreRefused(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.MaxFills = 1 }})
	gate := s.Barrier()
	s.Origin.Handle("*", scenario.After(gate, scenario.Respond(200, "body", fresh)))
	leader, waiters := crowd(s, gate, "/a", 1)
	s.Get("/b").ExpectStatus(503).ExpectHeader("Retry-After", "1").ExpectCache("detail=max-fills")
	gate.Open()
	leader.Finish().Expect(200, "body")
	waiters[0].Finish().Expect(200, "body")
	s.Get("/b").Expect(200, "body")
}
