package edge_test

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const sliceSize = 1024

var (
	video       = noise(100*sliceSize + 17)
	smallSlices = scenario.Setup{Configure: func(cfg *config.Config) { cfg.SliceSize = sliceSize }}
)

// file answers as a file server does, ranges and conditions included.
func file(body string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "video/mp4")
		for _, field := range fields {
			name, value, _ := strings.Cut(field, ": ")
			w.Header().Set(name, value)
		}
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
	}
}

func byteRange(first, last int) string { return fmt.Sprintf("Range: bytes=%d-%d", first, last) }

func TestRangeThatIsMalformedOrBeyondTheEnd(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		const body = "0123456789"
		s.Origin.Handle("*", file(body, fresh, tag))
		s.Get("/warm")
		for i, c := range []struct {
			field  string
			status int
			want   string
		}{
			{"bytes=2-4", 206, "234"}, {"bytes=7-", 206, "789"}, {"bytes=-2", 206, "89"}, {"bytes=8-99999999999999999999", 206, "89"},
			{"bytes=10-", 416, ""}, {"bytes=-0", 416, ""},
			{"bytes=4-2", 200, body}, {"bytes=a-b", 200, body}, {"bytes=", 200, body}, {"lines=1-2", 200, body}, {"bytes=--1", 200, body},
		} {
			source := "hit"
			if c.field == "bytes=10-" {
				source = "fwd-status=416" // The file may have grown.
			}
			s.Get("/warm", "Range: "+c.field).Expect(c.status, c.want).ExpectCache(source)
			s.Get(fmt.Sprint("/cold", i), "Range: "+c.field).Expect(c.status, c.want)
		}
		s.Get("/warm", "Range: bytes=10-").ExpectHeader("Content-Range", "bytes */10")
		s.Get("/far", "Range: bytes=99999999-").ExpectStatus(416)
		s.Get("/cold0").Expect(200, body).ExpectCache("hit")
	})
}

func TestIfRange(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	const modified = "Wed, 01 Jan 2020 00:00:00 GMT"
	s.Origin.Reply("/a", "0123", fresh, tag, "Last-Modified: "+modified)
	for condition, want := range map[string]string{`"v1"`: "12", modified: "12", `"v0"`: "0123", `W/"v1"`: "0123", "Thu, 02 Jan 2020 00:00:00 GMT": "0123"} {
		if got := s.Get("/a", byteRange(1, 2), "If-Range: "+condition).Body; got != want {
			t.Errorf("If-Range: %s gave %q, want %q", condition, got, want)
		}
	}
	s.Origin.ExpectCount("/a", 1)
}

func TestSeveralRanges(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	s.Origin.Handle("/a", file(video, fresh, tag))
	r := s.Get("/a", "Range: bytes=5000-7000, 10-19, -5").ExpectStatus(206)
	_, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	parts := multipart.NewReader(strings.NewReader(r.Body), parameters["boundary"])
	for _, want := range []string{video[5000:7001], video[10:20], video[len(video)-5:]} {
		part, err := parts.NextPart()
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := io.ReadAll(part); string(got) != want {
			t.Errorf("part %s has the wrong bytes", part.Header.Get("Content-Range"))
		}
	}
}

func TestSeekFetchesOnlyItsSlices(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/a", file(video, fresh, tag))
		s.Get("/a", byteRange(50_000, 52_000)).Expect(206, video[50_000:52_001]).ExpectHeader("Content-Range", "bytes 50000-52000/102417")
		expectField(t, s.Origin.Requests("/a")[0], "Range", "bytes=50000-52000")
		expectField(t, lastRequest(t, s, "/a"), "Range", "bytes=49152-52223")
		s.Get("/a", byteRange(49_152, 52_223)).Expect(206, video[49_152:52_224]).ExpectCache("hit")
		s.Do(http.MethodHead, "/a", nil).ExpectCache("hit").ExpectHeader("Content-Length", "102417")
		s.Origin.ExpectCount("/a", 2)

		// The whole object needs what lies before and after those slices, and nothing twice.
		s.Get("/a").Expect(200, video).ExpectCache("fwd=partial")
		expectField(t, s.Origin.Requests("/a")[2], "Range", "bytes=0-49151")
		expectField(t, lastRequest(t, s, "/a"), "Range", "bytes=52224-102416")
		s.Get("/a").Expect(200, video).ExpectCache("hit")
		s.Origin.ExpectCount("/a", 4)
	})
}

func TestCrowdSharesOneFetchOfASlicedObject(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(_ *testing.T, s *scenario.Scenario) {
		gate := s.Barrier()
		s.Origin.Handle("/a", scenario.After(gate, file(video, fresh, tag)))
		leader, waiters := crowd(s, gate, "/a", 8)
		gate.Open()
		for _, r := range scenario.FinishAll(append(waiters, leader)...) {
			r.Expect(200, video)
		}
		s.Origin.ExpectCount("/a", 1)
	})
}

func TestRevalidationKeepsTheSlices(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	s.Origin.Handle("/a", file(video, fresh, expired, tag), file(video, fresh, tag))
	s.Get("/a").Expect(200, video)
	s.Get("/a").Expect(200, video).ExpectCache("fwd-status=304")
	s.Origin.ExpectCount("/a", 2)
}

func TestSlicesOfTwoVersionsNeverMeet(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	changed := strings.Repeat("n", len(video))
	for _, path := range []string{"/before-the-header", "/within-the-body"} {
		s.Origin.Handle(path, file(video, fresh, tag), file(changed, fresh, `ETag: "v2"`))
		s.Get(path, byteRange(0, sliceSize-1)).Expect(206, video[:sliceSize])
	}
	s.Get("/before-the-header", byteRange(5000, 5009)).Expect(206, changed[:10]).ExpectHeader("ETag", `"v2"`)
	s.Get("/before-the-header").Expect(200, changed)
	s.Get("/within-the-body").ExpectBroken()
	s.Get("/within-the-body").Expect(200, changed)
}

func TestRangesWhereSlicesWillNotDo(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	for path, c := range map[string]struct {
		handler http.HandlerFunc
		then    string
	}{
		"/no-validator": {file(video, fresh), "hit"},
		"/weak":         {file(video, fresh, `ETag: W/"v1"`), "hit"},
		"/no-ranges":    {scenario.Respond(200, video, fresh, tag), "hit"},
		"/private":      {file(video, "Cache-Control: private", tag), "!hit"},
	} {
		s.Origin.Handle(path, c.handler)
		s.Get(path, byteRange(3000, 3009)).Expect(206, video[3000:3010])
		s.AwaitNoFills()
		s.Get(path, byteRange(9000, 9009)).Expect(206, video[9000:9010]).ExpectCache(c.then)
	}
}

func TestOriginDiesWithinASlice(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, smallSlices, func(t *testing.T, s *scenario.Scenario) {
		dies := func(w http.ResponseWriter, r *http.Request) {
			scenario.Begin(w, video[:2500], fresh, tag, lengthOf(video), "Accept-Ranges: bytes")
			scenario.Die(w, r)
		}
		for path, then := range map[string]http.HandlerFunc{
			"/ranges": file(video, fresh, tag), "/whole": scenario.Respond(200, video, fresh, tag),
		} {
			s.Origin.Handle(path, dies, then)
			s.Get(path).Expect(200, video)
			expectField(t, lastRequest(t, s, path), "Range", "bytes=2500-102416")
			s.Get(path).Expect(200, video).ExpectCache("hit")
		}
		for path, then := range map[string]http.HandlerFunc{
			"/changed": file(strings.Repeat("n", len(video)), fresh, `ETag: "v2"`), "/gone": scenario.Die, "/again": dies,
			"/elsewhere":  scenario.Respond(206, video[3000:4000], "Content-Range: bytes 3000-3999/102417"),
			"/two-minded": scenario.Respond(206, video[2400:4000], "Content-Range: bytes 2500-3999/102417"),
		} {
			s.Origin.Handle(path, dies, then)
			s.Get(path).ExpectBroken()
			s.Origin.Handle(path, file(video, fresh, tag))
			s.Get(path).Expect(200, video).ExpectCache("!hit")
		}
	})
}

func TestObjectFarLargerThanMemoryStreams(t *testing.T) {
	t.Parallel()
	const memory = 512 * config.KiB
	huge := noise(int(4 * memory))
	scenario.EachRoute(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Memory = memory }}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Handle("/sliced", file(huge, fresh, tag))
		s.Origin.Reply("/sized", huge, fresh)
		s.Get("/sliced").Expect(200, huge)
		s.Get("/sliced").Expect(200, huge)
		s.Get("/sized").Expect(200, huge).ExpectCache("detail=too-large")

		// With no length given, two readers are under way before the size shows.
		rest := s.Barrier()
		s.Origin.Handle("/chunked", inTwoParts(rest, huge[:10], huge[10:], fresh))
		calls := []*scenario.Call{s.Go("/chunked").ExpectNext(huge[:10]), s.Go("/chunked").ExpectNext(huge[:10])}
		rest.Open()
		for _, r := range scenario.FinishAll(calls...) {
			r.Expect(200, huge)
		}
		if held := s.Metric("covey_memory_used_bytes"); held == 0 || held > float64(memory)*float64(len(s.Cluster.Edges())) {
			t.Errorf("the stores hold %v bytes", held)
		}
	})
}

func TestOutgrownFillIsNotResumedFromDifferentBytes(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Memory = 512 * config.KiB }})
	rest := s.Barrier()
	s.Origin.Handle("/a", inTwoParts(rest, "1", video, fresh), inTwoParts(rest, "2", video, fresh))
	calls := []*scenario.Call{s.Go("/a").ExpectNext("1"), s.Go("/a").ExpectNext("1")}
	rest.Open()
	whole, broken := calls[0].Finish(), calls[1].Finish()
	if whole.Err != nil {
		whole, broken = broken, whole
	}
	whole.Expect(200, "1"+video)
	broken.ExpectBroken()
}

func TestMissingSlice(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, smallSlices)
	terse := scenario.Respond(206, video[sliceSize:2*sliceSize], "Content-Range: bytes 1024-2047/102417")
	s.Origin.Handle("/a", file(video, fresh, "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT"), terse, scenario.Respond(403, "expired link"))
	s.Get("/a", byteRange(0, sliceSize-1)).Expect(206, video[:sliceSize])
	s.Get("/a", byteRange(1024, 1033), "Cache-Control: only-if-cached").ExpectStatus(504)
	s.Get("/a", byteRange(1024, 1033)).Expect(206, video[1024:1034]).ExpectCache("fwd=partial")
	s.Get("/a", byteRange(5000, 5009)).Expect(403, "expired link")
	s.Origin.Handle("/a", scenario.Die)
	s.Get("/a", byteRange(5000, 5009)).ExpectStatus(502)
}
