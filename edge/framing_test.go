package edge_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestBrokenFramingNeverPassesForAWholeBody(t *testing.T) {
	t.Parallel()
	const (
		ok     = "HTTP/1.1 200 OK\r\n" + fresh + "\r\n"
		coded  = "Transfer-Encoding: chunked\r\n"
		chunks = "\r\n4\r\nbody\r\n0\r\n\r\n"
	)
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		for i, response := range []string{
			ok + "Transfer-Encoding\t: chunked\r\n" + chunks,
			ok + "content-length : 4\r\n\r\nbodyjunk",
			ok + "Content-Length: 4, 4\r\nContent-Length: 4\r\n\r\nbody",
			ok + "Content-Length: 2\r\n" + coded + chunks,
			"\r\n" + ok + coded + "\r\n4;x=y\r\nbody\r\n0\r\nUnannounced: 1\r\n\r\n",
		} {
			path := fmt.Sprint("/odd", i)
			s.Origin.Handle(path, raw(response))
			s.Get(path).Expect(200, "body")
			s.Get(path).Expect(200, "body").ExpectCache("hit")
		}
		for i, response := range []string{
			"HTTP/1.0 200 OK\r\n" + fresh + "\r\n" + coded + chunks,
			ok + "Transfer-Encoding: gzip, chunked\r\n" + chunks,
			ok + "Transfer-Encoding\v: chunked\r\n" + chunks,
			ok + coded + coded + chunks,
			ok + "Content-Length: 4\r\nContent-Length : 2\r\n\r\nbody",
			ok + "Content-Length: +4\r\n\r\nbody",
			ok + "Content-Length:\r\n\r\nbody",
			ok + "Content-Length: 5\r\n\r\nbody",
			ok + coded + "\r\n2\r\nbody\r\n0\r\n\r\n",
			ok + coded + "\r\n4\r\nbody\r\n",
			ok + coded + "\r\n4\r\nbody\r\n0\r\n",
			ok + coded + "\r\nbody",
			ok,
		} {
			path := fmt.Sprint("/broken", i)
			s.Origin.Handle(path, raw(response))
			if r := s.Get(path); r.Err == nil && r.Status != http.StatusBadGateway {
				t.Errorf("%q gave %d %q", response, r.Status, r.Body)
			}
			s.Origin.Reply(path, "whole", fresh)
			s.Get(path).Expect(200, "whole")
		}
	})
}

func TestFailedBackgroundFetchesLeaveTheOriginInUse(t *testing.T) {
	t.Parallel()
	backup := scenario.NewOrigin(t)
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Origin = append(cfg.Origin, backup.Address()) }})
	for path, failing := range map[string]http.HandlerFunc{"/declines": scenario.Respond(503, ""), "/dies": scenario.Die} {
		s.Origin.Handle(path, scenario.Respond(200, "old", fresh+", stale-while-revalidate=600", expired, tag), failing)
		for range 6 {
			s.Get(path).Expect(200, "old")
			s.AwaitNoFills()
		}
		backup.ExpectCount(path, 0)
	}
	s.Origin.Handle("/next", scenario.Respond(503, "not now"))
	for range 6 {
		s.Get("/next", "Sec-Purpose: prefetch;prerender").Expect(503, "not now")
	}
	s.Origin.Reply("/other", "first origin")
	s.Get("/other").Expect(200, "first origin")
}
