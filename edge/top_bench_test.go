package edge

import (
	"strconv"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/top"
)

// BenchmarkCountingAHit is all that top and the sites' metrics add to a hit, with the work on the tables that falls to
// it at 100,000 hits a second. bench/hits tells what the whole hit costs.
func BenchmarkCountingAHit(b *testing.B) {
	const hitsPerDrain = 25_000
	cfg := config.Default()
	cfg.AddSite([]string{"www.example.com"})
	e, sites := &Edge{top: top.NewCounter(int64(cfg.Memory), nil)}, cfg.Matcher()
	e.observer.edge = e
	settings := &request.Settings{Sites: sites, Counts: e.top.SetSites(sites.Sites())}
	fields := &fastpath.Request{Fields: []fastpath.Field{{Name: "accept", Value: "*/*"}, {Name: "user-agent", Value: "Mozilla/5.0 (X11; Linux x86_64)"}}}
	site, names := sites.Sites()[0], make([]string, 1<<12)
	for i := range names {
		names[i] = "www.example.com/static/" + strconv.Itoa(i) + ".js"
	}
	q := &request.Request{Settings: settings, Site: site, Rule: site.Rule("/"), Host: "www.example.com", Client: "192.0.2.1", Fields: fields}
	r := &request.Result{Outcome: request.Hit, Status: 200, Sent: 1024}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		q.Name = names[i%len(names)]
		if e.observer.countClient(q, r, time.Microsecond); i%hitsPerDrain == 0 {
			_, _ = e.top.Top(b.Context(), new(api.TopRequest))
		}
	}
}
