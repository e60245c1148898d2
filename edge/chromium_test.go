//go:build browser

package edge_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// The origin holds the document back until it has been asked for the stylesheet, which only a hint can cause.
func TestChromiumLoadsAPageAndUsesItsHint(t *testing.T) {
	for _, protocol := range []string{"h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			cert, err := chromium.NewCertificate(t.TempDir(), scenario.Host)
			orFail(t, err)
			s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) {
				cfg.TLSCert, cfg.TLSKey = cert.CertFile, cert.KeyFile
				cfg.Prefetch = false // It would ask for the stylesheet too.
			}})
			const page = `<!doctype html><link rel=stylesheet href=/app.css><p id=greeting>hello`
			sheet := scenario.Respond(http.StatusOK, "p { color: rgb(1, 2, 3) }", cssType, fresh)
			s.Origin.Reply("/", page, htmlType, noStore)
			s.Origin.Handle("/app.css", sheet)

			options := chromium.Options{Addr: s.Edge(0).Addrs().TLS, Trust: cert}
			if protocol == "h3" {
				options.HTTP3 = scenario.Host + ":443"
			}
			browser, err := chromium.Start(options)
			orFail(t, err)
			defer browser.Close()
			load := func() (initiator string) {
				tab, err := browser.NewTab(ctx)
				orFail(t, err)
				orFail(t, tab.Navigate(ctx, "https://"+scenario.Host+"/"))
				var seen struct{ Protocol, Colour, Initiator string }
				orFail(t, tab.Evaluate(ctx, `({
					protocol: performance.getEntriesByType("navigation")[0].nextHopProtocol,
					colour: getComputedStyle(greeting).color,
					initiator: performance.getEntriesByName(origin + "/app.css")[0].initiatorType,
				})`, &seen))
				orFail(t, tab.Close(ctx))
				if seen.Protocol != protocol || seen.Colour != "rgb(1, 2, 3)" {
					t.Fatalf("Chromium saw %+v, want the styled page over %s", seen, protocol)
				}
				return seen.Initiator
			}
			if initiator := load(); initiator != "link" {
				t.Errorf("at first the stylesheet was loaded by %q, want link", initiator)
			}
			s.Await("Chromium's own visits have taught the hint", func() bool {
				load()
				return s.Metric("covey_early_hints_total") > 0
			})

			// Chromium drops a 103 that comes before it has begun to wait for the response, as one can with no latency.
			s.Await("the stylesheet is loaded by its hint", func() bool {
				purgeAll(t, s, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_URL, Value: []byte(s.URL("/app.css"))})
				hinted := s.Barrier()
				defer time.AfterFunc(3*time.Second, hinted.Open).Stop()
				s.Origin.Handle("/", scenario.After(hinted, scenario.Respond(http.StatusOK, page, htmlType, noStore)))
				s.Origin.Handle("/app.css", func(w http.ResponseWriter, r *http.Request) {
					sheet(w, r)
					hinted.Open()
				})
				return load() == "early-hints"
			})
		})
	}
}
