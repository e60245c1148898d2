package present

import (
	"fmt"
	"io"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// Live is a line of JSON from load or demo, with the field names of sim.
// It leaves out what a client cannot see and nobody has told it.
type Live struct {
	Placement string   `json:"placement,omitempty"`
	Eviction  string   `json:"eviction,omitempty"`
	Cache     string   `json:"cache,omitempty"`
	Capacity  sim.Unit `json:"capacity,omitempty"`
	CacheSize int64    `json:"cache_size,omitempty"`
	Theta     float64  `json:"theta"`
	Seed      uint64   `json:"seed"`
	Synthetic bool     `json:"synthetic"`
	// Interval marks the figures of one interval, not of the whole run.
	Interval bool `json:"interval,omitempty"`
	client.Result
	Moved *float64 `json:"moved,omitempty"`
}

// NewLive adds to a result what the run was asked to do.
func NewLive(result client.Result, set *pageset.Set, options client.Options) Live {
	return Live{Theta: options.Theta, Seed: options.Seed, Synthetic: set.Synthetic, Result: result}
}

// WriteText writes the figures of a whole run.
func (r Live) WriteText(w io.Writer) error {
	rows := [][]string{
		{"run", fmt.Sprintf("%s and %s in %.1f s, over %s in %s mode", report.Count(r.Views, "view"), report.Count(r.Requests, "request"), r.DurationSeconds, r.Protocol, r.Mode)},
		{"hit ratio", fmt.Sprintf("%s of requests, %s of bytes", report.Percent(r.HitRatio), report.Percent(r.ByteHitRatio))},
		{"aggregation", fmt.Sprintf("%.1f", r.Aggregation)},
		{"edges per page", fmt.Sprintf("%.2f of %d", r.EdgesPerPage, r.Edges)},
		{"load skew", fmt.Sprintf("%.2f", r.LoadSkew)},
		{"page time", fmt.Sprintf("median %.1f ms, p95 %.1f ms, p99 %.1f ms", r.PageMSP50, r.PageMSP95, r.PageMSP99)},
		{"errors", fmt.Sprint(r.Errors)},
	}
	if r.Moved != nil {
		rows = append(rows, []string{"moved", fmt.Sprintf("%.3f objects for each request, by %s", *r.Moved, r.Placement)})
	}
	if r.Failovers > 0 {
		rows = append(rows, []string{"failovers", report.Count(r.Failovers, "failed connection") + " moved on to another target"})
	}
	if r.Unplanned > 0 {
		rows = append(rows, []string{"unplanned", report.Count(r.Unplanned, "request") + " went through the entry edge; is every edge a target?"})
	}
	return report.Table{Rows: rows}.WriteText(w)
}

// Line has the main figures of an interval.
func (r Live) Line() string {
	return fmt.Sprintf("%6.1fs  %s  hit ratio %s  %.2f edges/page  skew %.2f  p95 %.1f ms  %s",
		r.ElapsedSeconds, report.Count(r.Views, "view"), report.Percent(r.HitRatio), r.EdgesPerPage, r.LoadSkew, r.PageMSP95, report.Count(r.Errors, "error"))
}

var placementIdeas = map[string]string{
	"round-robin":   "objects go to the edges in turn",
	"url-hash":      "shard by URL",
	"site-hash":     "shard by site",
	"page-hash":     "shard by page",
	"replicate":     "every edge caches for itself",
	"cooccur-basic": "the published rule",
	"cooccur":       "Covey: keep pages together",
}

const comparisonLegend = `
hit ratio    requests served from a cache, starting from empty; higher is better
aggregation  how many of a page's hits come from the same edge; higher is better
edges/page   edges that a page load waits for; 1 is best
skew         the busiest edge's requests over the mean; 1 is even
page ms      median and 95th percentile time to load a page, on this machine
`

// WriteComparison writes a row for each placement, and what the columns mean.
func WriteComparison(w io.Writer, results []Live) error {
	table := report.Table{Header: []string{"placement", "hit ratio", "aggregation", "edges/page", "skew", "page ms", "p95", "errors", ""}}
	for _, r := range results {
		table.Rows = append(table.Rows, []string{
			r.Placement, report.Percent(r.HitRatio), fmt.Sprintf("%.1f", r.Aggregation), fmt.Sprintf("%.2f", r.EdgesPerPage), fmt.Sprintf("%.2f", r.LoadSkew),
			fmt.Sprintf("%.0f", r.PageMSP50), fmt.Sprintf("%.0f", r.PageMSP95), fmt.Sprint(r.Errors), placementIdeas[r.Placement],
		})
	}
	fmt.Fprintln(w)
	if err := table.WriteText(w); err != nil {
		return err
	}
	_, err := io.WriteString(w, comparisonLegend)
	return err
}
