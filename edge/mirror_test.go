package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestDownloadGoesOnAtTheMirrorThatBeganIt(t *testing.T) {
	t.Parallel()
	mirror := scenario.NewOrigin(t)
	setup := scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.SliceSize, cfg.Origin, cfg.Balance = sliceSize, append(cfg.Origin, mirror.Address()), config.BalanceLeastRequests
	}}
	scenario.EachRoute(t, setup, func(_ *testing.T, s *scenario.Scenario) {
		serve := func(body, one, other string) {
			s.Origin.Handle("*", capped(30*sliceSize, file(body, fresh, one)))
			mirror.Handle("*", capped(30*sliceSize, file(body, fresh, other)))
		}
		for i, validators := range [][2]string{
			{`ETag: "a"`, `ETag: "b"`}, {"Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", "Last-Modified: Thu, 02 Jan 2020 00:00:00 GMT"},
		} {
			serve(video, validators[0], validators[1])
			for j := range 3 {
				path := fmt.Sprintf("/%d-%d", i, j)
				s.Get(path, byteRange(0, 1)).Expect(206, video[:2])
				s.Get(path, "Range: bytes=0-").Expect(206, video)
				s.Get(path).Expect(200, video).ExpectCache("hit")
			}
		}

		// A client resumes with the other mirror's tag.
		serve(video, `ETag: "a"`, `ETag: "b"`)
		s.Get("/resumed").Expect(200, video)
		for _, tag := range []string{`"a"`, `"b"`} {
			s.Get("/resumed", byteRange(5, 9), "If-Range: "+tag).Expect(206, video[5:10])
		}

		// A version that no mirror has any more is given up.
		s.Get("/changed", byteRange(0, 1))
		changed := strings.Repeat("n", len(video))
		serve(changed, `ETag: "c"`, `ETag: "d"`)
		s.Get("/changed", byteRange(50_000, 50_001)).Expect(206, "nn")
		s.Get("/changed").Expect(200, changed)
	})
}

func TestAnOutdatedVersionIsNotSoughtAtAMirrorThatIsDown(t *testing.T) {
	t.Parallel()
	down := scenario.NewOrigin(t)
	down.Handle("*", scenario.Respond(503, "ill"))
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.Origin, cfg.HealthPath = append(cfg.Origin, down.Address()), "/health"
	}})
	s.Origin.Handle("*", file("new", fresh, tag))
	s.Await("the mirror is down", func() bool { return s.Metric("covey_origin_up", "origin="+down.Address().String()) == 0 })
	s.Get("/a").Expect(200, "new")
	s.Get("/a", byteRange(1, 2), `If-Range: "old"`).Expect(200, "new")
	down.ExpectCount("/a", 0)
}

func TestHitLeavesToTheOriginARangeThatOnlyThatCanHonour(t *testing.T) {
	t.Parallel()
	text, many := strings.Repeat("0123456789", 100), "bytes=0-0"
	for i := range 20 {
		many += fmt.Sprintf(",%d-%d", 2*i+2, 2*i+2)
	}
	rows := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") == "" {
				scenario.Respond(200, "abcd", fresh)(w, r)
			} else {
				scenario.Respond(status, "ab", fresh, "Content-Range: 0-1/4")(w, r)
			}
		}
	}
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for path, c := range map[string]struct {
			status int
			field  string
		}{"/items": {206, "items=0-1"}, "/rows": {200, "0-1"}} {
			s.Origin.Handle(path, rows(c.status))
			s.Get(path).Expect(200, "abcd")
			s.Get(path, "Range: "+c.field).Expect(c.status, "ab").ExpectHeader("Content-Range", "0-1/4")
			s.Get(path).Expect(200, "abcd").ExpectCache("hit")
		}

		s.Origin.Handle("/many", file(text, fresh, tag))
		s.Get("/many")
		s.Get("/many", "Range: "+many).ExpectStatus(206)

		// As from a server that weakens the tag of what it has compressed.
		s.Origin.Handle("/weakened", file(text, fresh, `ETag: W/"v1"`), file(text, fresh, tag))
		s.Get("/weakened")
		s.Get("/weakened", byteRange(1, 2), `If-Range: "v1"`).Expect(206, "12")

		s.Origin.Reply("/ignored", "abcd", fresh)
		for range 3 {
			s.Get("/ignored", "Range: items=0-1").Expect(200, "abcd")
		}
		s.Origin.ExpectCount("/ignored", 2)

		s.Origin.Handle("/down", scenario.Respond(200, "abcd", fresh), scenario.Respond(503, "down"))
		s.Get("/down")
		s.Get("/down", "Range: items=0-1").Expect(200, "abcd")
	})
}
