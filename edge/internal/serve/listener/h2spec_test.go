//go:build slow

package listener

import (
	"io"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"strconv"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

var h2specSummary = regexp.MustCompile(`(\d+) tests, (\d+) passed`)

// TestH2spec runs the public conformance suite, which must be installed:
//
//	go install github.com/summerwind/h2spec/cmd/h2spec@v2.2.1+incompatible
func TestH2spec(t *testing.T) {
	if _, err := exec.LookPath("h2spec"); err != nil {
		t.Skip("h2spec is not installed")
	}
	const body = "long enough for the tests of flow control"
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = io.WriteString(w, body)
	})
	hit := func(r *fastpath.Request, w *fastpath.Response) bool {
		w.Status, w.Body = http.StatusOK, []byte(body)
		w.Add("Content-Length", strconv.Itoa(len(body)))
		return r.Method == http.MethodGet
	}
	passed := func(name string, cfg Config) int {
		cfg.TLS = "127.0.0.1:0"
		host, port, _ := net.SplitHostPort(serve(t, cfg, handler).TLSAddr())
		// It exits 1 when any case fails.
		report, _ := exec.Command("h2spec", "--tls", "--insecure", "--host", host, "--port", port).CombinedOutput()
		summary := h2specSummary.FindSubmatch(report)
		if summary == nil {
			t.Fatalf("%s", report)
		}
		t.Logf("%s: %s\n%s", name, summary[0], regexp.MustCompile(`(?s)Failures:.*`).Find(report))
		n, _ := strconv.Atoi(string(summary[2]))
		return n
	}
	stock := passed("stock", Config{Stock: true})
	if handled, hits := passed("handler", Config{}), passed("hits", Config{Hit: hit}); min(handled, hits) < stock {
		t.Errorf("passed %d through the handler and %d as hits; the stock server passed %d", handled, hits, stock)
	}
}
