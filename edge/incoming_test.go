package edge_test

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// verbatim answers with exactly these bytes, and then waits for the edge to close the connection or send more.
func verbatim(response string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, response)
		_, _ = conn.Read(make([]byte, 1))
	}
}

func cacheable200(body string, lines ...string) http.HandlerFunc {
	return verbatim("HTTP/1.1 200 OK\r\nConnection: close\r\nCache-Control: max-age=60\r\n" + strings.Join(lines, "\r\n") + "\r\n\r\n" + body)
}

func TestSpaceBeforeColonHidesNoField(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for i, line := range []string{"Set-Cookie : sid=1", "cache-control  : private", "CDN-Cache-Control : no-store", "Vary : *"} {
			path := "/unshared" + strconv.Itoa(i)
			s.Origin.Handle(path, cacheable200("page", "Content-Length: 4", line))
			s.Get(path).Expect(200, "page")
			s.Get(path).Expect(200, "page")
			s.Origin.ExpectCount(path, 2)
		}
		s.Origin.Handle("/shared", cacheable200("page", "Content-Length: 4", "x-frame-options : DENY", "Hosted by Us: yes", "X-Folded: a\r\n "))
		for range 3 {
			s.Get("/shared").Expect(200, "page").ExpectHeader("X-Frame-Options", "DENY").ExpectHeader("Hosted by Us", "").ExpectHeader("X-Folded", "a")
		}
		s.Origin.ExpectCount("/shared", 1)
	})
}

func TestOddFramingGivesTheRightBodyOrAnError(t *testing.T) {
	const chunks = "4\r\npage\r\n0\r\n\r\n"
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for i, mendable := range []http.HandlerFunc{
			cacheable200("page and more", "Content-Length : 4"),
			cacheable200("page", "Content-Length: 4", "Content-Length : 4"),
			cacheable200(chunks, "Transfer-Encoding : chunked"),
			cacheable200(chunks, "Transfer-Encoding : chunked", "Content-Length: 4"),
			cacheable200(chunks, "Transfer-Encoding : chunked", "Content-Length : 2"),
			cacheable200(chunks, "Transfer-Encoding: chunked", "Content-Length : 2"),
		} {
			path := "/mendable" + strconv.Itoa(i)
			s.Origin.Handle(path, mendable)
			s.Get(path).Expect(200, "page")
			s.Get(path).Expect(200, "page")
		}
		for i, broken := range []http.HandlerFunc{
			cacheable200(chunks, "Transfer-Encoding : gzip"),
			cacheable200("page", "Content-Length: 2", "Content-Length : 4"),
			cacheable200("page", "Content-Length : four"),
		} {
			path := "/broken" + strconv.Itoa(i)
			s.Origin.Handle(path, broken)
			s.Get(path).ExpectStatus(http.StatusBadGateway)
		}
	})
}

func TestRuleDoesNotShareWhatCookiesMayHaveShaped(t *testing.T) {
	setup := scenario.Setup{Configure: func(cfg *config.Config) {
		forced, keyed, fallback := config.NewRule("/forced/*"), config.NewRule("/keyed/*"), config.NewRule()
		forced.TTL, keyed.DefaultTTL, keyed.KeyCookies, fallback.DefaultTTL = time.Hour, time.Hour, []string{"lang"}, time.Hour
		cfg.Rules = []config.Rule{forced, keyed, fallback}
	}}
	const html, modified = "Content-Type: text/html", "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	t.Parallel()
	scenario.EachRoute(t, setup, func(_ *testing.T, s *scenario.Scenario) {
		for _, c := range []struct {
			path, cookie string
			fields       []string
			stored       bool
		}{
			{"/post", "pass=1", []string{html}, false},
			{"/post.html", "pass=1", []string{html, modified, "Accept-Ranges: bytes"}, false},
			{"/me.json", "pass=1", []string{"Content-Type: application/json", modified}, false},
			{"/feed", "pass=1", []string{"Content-Type: application/rss+xml"}, false},
			{"/invoice.php", "pass=1", []string{"Content-Type: application/pdf"}, false},
			{"/forced/post", "pass=1", []string{html}, false},
			{"/forced/checked", "pass=1", []string{html, "Cache-Control: no-cache, max-age=0", `ETag: "1"`}, false},
			{"/keyed/other", "lang=de; pass=1", []string{html}, false},
			{"/keyed/only", "lang=de", []string{html}, true},
			{"/varies", "pass=1", []string{html, "Vary: cookie"}, true},
			{"/public", "pass=1", []string{html, "Cache-Control: public"}, true},
			{"/forced/stated", "pass=1", []string{html, "Cache-Control: max-age=60"}, true},
			{"/style", "pass=1", []string{"Content-Type: text/css"}, true},
			{"/manual.pdf", "pass=1", []string{"Content-Type: application/pdf"}, true},
			{"/words.json", "pass=1", []string{"Content-Type: application/json", modified, "Accept-Ranges: bytes"}, true},
		} {
			s.Origin.Reply(c.path, "mine", c.fields...)
			s.Get(c.path, "Cookie: "+c.cookie).Expect(200, "mine")
			s.Origin.Reply(c.path, "theirs", c.fields...)
			if c.stored {
				s.Get(c.path, "Cookie: "+c.cookie).Expect(200, "mine")
			} else {
				s.Get(c.path, "Cookie: lang=de").Expect(200, "theirs")
				s.Get(c.path).Expect(200, "theirs")
			}
		}
	})
}
