package edge_test

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/feature/compression"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const plainText = "Content-Type: text/plain"

var prose = strings.Repeat("A covey is a small flock of birds. ", 100)

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

// negotiating answers with gzip if that is asked for.
func negotiating(fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body := prose
		w.Header().Set("Vary", "Accept-Encoding")
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			body = gzipped(prose)
			w.Header().Set("Content-Encoding", "gzip")
		}
		scenario.Respond(200, body, fields...)(w, r)
	}
}

// expectProse checks that a response decodes to prose, whatever its coding.
func expectProse(t *testing.T, r *scenario.Response) *scenario.Response {
	t.Helper()
	decoder, err := compression.Decode(strings.NewReader(r.ExpectStatus(200).Body), httpcache.ParseCoding(r.Header.Get("Content-Encoding")))
	if err != nil {
		t.Fatal(err)
	}
	defer decoder.Close()
	if text, err := io.ReadAll(decoder); err != nil || string(text) != prose {
		t.Errorf("the body decodes to %d other bytes, and %v", len(text), err)
	}
	return r
}

func TestOneCopyPerRealEncoding(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(t *testing.T, s *scenario.Scenario) {
		s.Origin.Reply("/plain", prose, fresh, plainText, tag)
		s.Origin.Handle("/gzip", negotiating(fresh, plainText, tag))
		for _, path := range []string{"/plain", "/gzip"} {
			before := s.Metric("covey_memory_entries")
			expectProse(t, s.Get(path, "Accept-Encoding: gzip")).ExpectHeader("Content-Encoding", "gzip")
			for spelling, coding := range map[string]string{
				"gzip, deflate, br, zstd": "br", "br,gzip": "br", "*": "br", "BR;q=0.9, gzip;q=0.8": "br",
				"gzip, deflate": "gzip", "x-gzip": "gzip", "br;q=0, gzip": "gzip",
				"zstd": "zstd", "br;q=0.5, zstd": "zstd",
				"": "", "identity": "", "deflate": "", "gzip;q=0": "",
			} {
				expectProse(t, s.Get(path, "Accept-Encoding: "+spelling)).ExpectCache("hit").
					ExpectHeader("Content-Encoding", coding).ExpectHeader("Vary", "Accept-Encoding")
			}
			s.Origin.ExpectCount(path, 1)
			if copies := s.Metric("covey_memory_entries") - before; copies != 4 {
				t.Errorf("%s is stored %v times, want once for each of 4 codings", path, copies)
			}
		}
	})
}

func TestCodingIsMadeOnceAndSurvivesRevalidation(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	s.Origin.Handle("/a", scenario.Respond(200, prose, "Cache-Control: no-cache", plainText, tag), scenario.Respond(304, "", tag))
	s.Get("/a").ExpectHeader("ETag", `"v1"`)
	for range 3 {
		expectProse(t, s.Get("/a", "Accept-Encoding: br")).ExpectHeader("Content-Encoding", "br").ExpectHeader("ETag", `W/"v1"`)
		expectField(t, lastRequest(t, s, "/a"), "If-None-Match", `"v1"`)
		s.Get("/a").Expect(200, prose).ExpectHeader("ETag", `"v1"`)
	}
	s.Get("/a", "Accept-Encoding: br", `If-None-Match: W/"v1"`).Expect(304, "")
	if made := s.Metric("covey_recodings_total"); made != 1 {
		t.Errorf("compressed %v times, want once", made)
	}

	s.Origin.Reply("/a", "changed", fresh, plainText)
	s.Get("/a").Expect(200, "changed")
	s.Get("/a", "Accept-Encoding: br").Expect(200, "changed")
}

func TestFillIsCompressedAsItStreams(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	death := s.Barrier()
	s.Origin.Handle("/a", func(w http.ResponseWriter, r *http.Request) {
		scenario.Begin(w, prose, fresh, plainText)
		death.Wait()
		scenario.Die(w, r)
	})
	body, err := gzip.NewReader(s.Go("/a", "Accept-Encoding: gzip"))
	if err != nil {
		t.Fatal(err)
	}
	text := make([]byte, len(prose))
	if _, err := io.ReadFull(body, text); err != nil || string(text) != prose {
		t.Fatalf("the first part did not arrive ahead of the rest: %v", err)
	}
	death.Open()
	if _, err := io.ReadAll(body); err == nil {
		t.Error("a body that broke off was finished as if whole")
	}
}

func TestWaiterWithoutGzipSharesAGzipFill(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{})
	gate := s.Barrier()
	s.Origin.Handle("/a", scenario.After(gate, negotiating(fresh, plainText)))
	leader := s.Go("/a", "Accept-Encoding: gzip")
	gate.AwaitArrivals(1)
	waiter := s.Go("/a")
	s.AwaitWaiters(1)
	gate.Open()
	expectProse(t, leader.Finish())
	waiter.Finish().Expect(200, prose)
	s.Origin.ExpectCount("/a", 1)
}

func TestCodingIsLeftAloneWhereItMustBe(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
		cfg.AddSite([]string{"off.test"}, cfg.Origin...).Compress = false
	}})
	const brotli = "Accept-Encoding: br, gzip"
	s.Origin.Reply("/no-transform", prose, fresh+", no-transform", plainText)
	s.Origin.Reply("/image", prose, fresh, "Content-Type: image/png")
	s.Origin.Reply("/text", prose, fresh, plainText)
	for range 2 {
		s.Get("/no-transform", brotli).Expect(200, prose)
		s.Get("/image", brotli).Expect(200, prose)
		s.Get("/text", brotli, "Host: off.test").Expect(200, prose)
	}

	s.Origin.Handle("/negotiated", negotiating(fresh+", no-transform", plainText))
	for _, cache := range []string{"stored", "hit"} {
		s.Get("/negotiated", brotli).Expect(200, gzipped(prose)).ExpectCache(cache)
		s.Get("/negotiated").Expect(200, prose).ExpectCache(cache)
	}
}

func TestBodyThatCannotBeDecodedIsNotRecoded(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) { cfg.Memory = 8 * config.MiB }})
	for path, body := range map[string]string{"/corrupt": "not gzip", "/bomb": gzipped(strings.Repeat("0", 2<<20))} {
		s.Origin.Handle(path, scenario.Respond(200, body, fresh, plainText, "Content-Encoding: gzip"), scenario.Respond(200, "plain", fresh))
		s.Get(path, "Accept-Encoding: gzip").Expect(200, body)
		s.Get(path, "Accept-Encoding: gzip, zstd").Expect(200, body).ExpectCache("hit")
		s.Get(path).Expect(200, "plain")
	}
}
