package edge_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// countsWithTime matches what may differ between two hits a moment apart.
var countsWithTime = regexp.MustCompile(`ttl=\d+|"Age":\["\d+"\]`)

// A hit on a connection's loop and a hit through net/http are put together by different code.
func TestOwnAndStockServersSendTheSameHit(t *testing.T) {
	t.Parallel()
	hits := func(server string) (seen []string) {
		s := scenario.Start(t, scenario.Setup{Configure: func(cfg *config.Config) {
			rewritten := config.NewRule("/rewritten")
			rewritten.SetHeaders = map[string]string{"X-Added": "1", "X-Many": "one", "Alt-Svc": "clear"}
			rewritten.RemoveHeaders = []string{"Age", "Cache-Status", "Etag"}
			cfg.HTTPServer, cfg.Rules, cfg.PublicAddress = server, []config.Rule{rewritten}, "192.0.2.1:443"
		}})
		fields := []string{
			"Cache-Control: max-age=2000000000", "Date: Mon, 05 Jan 2026 10:00:00 GMT", `Etag: "1"`, "Vary: X-Kind",
			"X-Many: a", "X-Many: b", "Cache-Status: shield; hit", "Content-Type: text/plain",
		}
		bodies := map[string]string{"/plain": "hello", "/rewritten": "hello", "/empty": "", "/large": strings.Repeat("text ", 50_000)}
		requests := 0
		for _, protocol := range []scenario.Protocol{scenario.HTTP1, scenario.H2C, scenario.HTTP2} {
			client := s.Via(s.Edge(0), protocol)
			for _, path := range []string{"/plain", "/rewritten", "/empty", "/large"} {
				s.Origin.Reply(path, bodies[path], fields...)
				client.Get(path, "X-Kind: a").Expect(http.StatusOK, bodies[path])
				s.AwaitNoFills()
				for _, method := range []string{http.MethodGet, http.MethodHead} {
					r := client.Do(method, path, nil, "X-Kind: a")
					header := countsWithTime.ReplaceAllString(fmt.Sprintf("%q", r.Header), "#")
					seen = append(seen, fmt.Sprintln(protocol, method, path, r.Status, r.Err, r.Body == bodies[path], header))
				}
				requests += 3
			}
		}
		s.Origin.ExpectCount("/large", 2) // once for each scheme
		s.Await("every request is counted once", func() bool { return s.Metric("covey_requests_total") == float64(requests) })
		return append(seen, fmt.Sprint(s.Metric("covey_requests_total", "outcome=hit"), s.Metric("covey_response_bytes_total")))
	}
	stock := hits("stock")
	for i, own := range hits("covey") {
		if own != stock[i] {
			t.Errorf("own:   %sstock: %s", own, stock[i])
		}
	}
}
