package edge_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// capped sends at most limit bytes for a range.
func capped(limit int, then http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		first, last := 0, len(video)
		if n, _ := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); n > 0 {
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, min(last, first+limit-1)))
		}
		then(w, r)
	}
}

func TestShortenedRangesAreFollowedUp(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(_ *testing.T, s *scenario.Scenario) {
		for _, limit := range []int{700, 8 * sliceSize, 10_000} {
			for _, from := range []int{0, 2 * sliceSize, 5000} {
				path := fmt.Sprintf("/%d-%d", limit, from)
				s.Origin.Handle(path, capped(limit, file(video, fresh, tag)))
				s.Get(path, fmt.Sprintf("Range: bytes=%d-", from)).Expect(206, video[from:])
				s.Get(path).Expect(200, video)
				s.Get(path).Expect(200, video).ExpectCache("hit")
			}
		}
	})
}

func TestPrivateObjectIsAskedForOnceWithTheClientsRange(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(t *testing.T, s *scenario.Scenario) {
		for i, fields := range [][]string{{"Cache-Control: private", tag}, {"Cache-Control: no-store"}, {fresh, tag, "Set-Cookie: a=1"}, {}} {
			for j, c := range []struct {
				ranges string
				status int
				want   string
			}{
				{"0-", 206, video}, {"0-1", 206, video[:2]}, {"5000-", 206, video[5000:]}, {"-5", 206, video[len(video)-5:]},
				{"999999-", 416, ""}, {"1-2,5-6", 206, ""},
			} {
				path := fmt.Sprintf("/%d-%d", i, j)
				s.Origin.Handle(path, file(video, fields...), scenario.Respond(404, "link used"))
				if r := s.Get(path, "Range: bytes="+c.ranges).ExpectStatus(c.status); c.want != "" {
					r.Expect(c.status, c.want)
				}
				s.Origin.ExpectCount(path, 1)
				expectField(t, lastRequest(t, s, path), "Range", "bytes="+c.ranges)
			}
		}
		s.Origin.Handle("/resumed", file(video, "Cache-Control: private", tag))
		s.Get("/resumed", "Range: bytes=5000-", `If-Range: "v0"`).Expect(200, video)
	})
}

func TestOneTimeLinkWithAGuessedLifetimeStillAnswersItsClient(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	for _, from := range []int{0, 5000} {
		path := fmt.Sprint("/", from)
		s.Origin.Handle(path, file(video, tag, "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT"), scenario.Respond(404, "link used"))
		s.Get(path, fmt.Sprintf("Range: bytes=%d-", from)).Expect(206, video[from:])
	}
}

func TestPartIsNeverStoredAsTheWhole(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	for path, c := range map[string]struct {
		status       int
		asked, given string
	}{
		"/200": {200, "bytes=0-1", "bytes 0-1/4"}, "/rows": {200, "0-1", "0-1/*"}, "/items": {206, "items=0-1", "items 0-1/4"},
	} {
		s.Origin.Handle(path, scenario.Respond(c.status, "ab", fresh, tag, "Content-Range: "+c.given), scenario.Respond(200, "abcd", fresh))
		s.Get(path, "Range: "+c.asked).Expect(c.status, "ab").ExpectHeader("Content-Range", c.given)
		s.Get(path).Expect(200, "abcd")
	}
}

func TestRangeBeyondAnOldLengthFindsTheFileGrown(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(_ *testing.T, s *scenario.Scenario) {
		for path, old := range map[string]string{"/whole": "line 1\n", "/sliced": video} {
			tail := fmt.Sprintf("Range: bytes=%d-", len(old))
			s.Origin.Handle(path, file(old, fresh, tag))
			s.Get(path).Expect(200, old)
			s.Get(path, tail).Expect(416, "")
			s.Get(path).ExpectCache("hit")
			s.Origin.Handle(path, file(old+"more", fresh, `ETag: "v2"`))
			s.Get(path, tail).Expect(206, "more")
			s.Get(path).Expect(200, old+"more")
		}
	})
}

func TestRangesBeyondTheEndDoNotGetRoundClientRevalidate(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.ClientRevalidate = false }})
	s.Origin.Handle("/a", file(strings.Repeat("a", 10), fresh, tag))
	s.Get("/a")
	s.Await("one is answered from the cache", func() bool { return s.Get("/a", "Range: bytes=10-").Expect(416, "").HasCache("hit") })
}
