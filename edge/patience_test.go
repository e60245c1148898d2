package edge_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestLongPollHoldsUpNoOtherUser(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		events := scenario.Respond(200, "events", "Cache-Control: private")
		var others []*scenario.Call
		for i, users := range [][2]string{
			{"Cookie: sid=1", "Cookie: sid=2"}, {"Authorization: Bearer 1", "Authorization: Bearer 2"},
			{"X-Api-Key: 1", "X-Api-Key: 2"}, {"Cookie: sid=1", "Accept: */*"}, {"Accept: text/event-stream", "Accept: text/event-stream"},
		} {
			path, idle := fmt.Sprint("/poll", i), s.Barrier()
			s.Origin.Handle(path, scenario.After(idle, events), events)
			defer s.Go(path, users[0]).HangUp()
			idle.AwaitArrivals(1)
			others = append(others, s.Go(path, users[1]))
		}
		for _, other := range others {
			other.Finish().Expect(200, "events")
		}
	})
}

func TestFailureOfOneUsersFetchIsNotAnothers(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	gate := s.Barrier()
	s.Origin.Handle("/poll", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Cookie") == "sid=1" {
			scenario.After(gate, scenario.Die)(w, r)
		}
		scenario.Respond(200, "events")(w, r)
	})
	first := s.Go("/poll", "Cookie: sid=1")
	gate.AwaitArrivals(1)
	second := s.Go("/poll", "Cookie: sid=2")
	s.AwaitWaiters(1)
	gate.Open()
	first.Finish().ExpectStatus(502)
	second.Finish().Expect(200, "events")
}

func TestSlowObjectIsStillFetchedOnceForThoseWhoCannotBePolling(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	gate := s.Barrier()
	s.Origin.Handle("/a", scenario.After(gate, scenario.Respond(200, "ours", fresh)), scenario.Respond(200, "mine", "Cache-Control: private"))
	leader, waiters := crowd(s, gate, "/a", 1)
	waiters = append(waiters, s.Go("/a", "X-Request-Id: 7"), s.Go("/a", "Cookie: sid=1", "Sec-Fetch-Dest: image"))
	s.AwaitWaiters(len(waiters))
	s.Get("/a", "Cookie: sid=2").Expect(200, "mine") // The others have waited for longer by now.
	gate.Open()
	for _, call := range append(waiters, leader) {
		call.Finish().Expect(200, "ours")
	}
}
