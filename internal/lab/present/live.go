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
	// Skipped is how many views came before those of the figures.
	Skipped int `json:"skipped,omitempty"`
	// Interval marks the figures of one interval, not of the whole run.
	Interval bool `json:"interval,omitempty"`
	client.Result
	Moved *float64 `json:"moved,omitempty"`
}

// NewLive adds to a result what the run was asked to do.
func NewLive(result client.Result, set *pageset.Set, options client.Options) Live {
	return Live{Theta: options.Theta, Seed: options.Seed, Synthetic: set.Synthetic, Skipped: options.First, Result: result}
}

// WriteText writes the figures of a whole run.
func (r Live) WriteText(w io.Writer) error {
	rows := [][]string{
		{"run", fmt.Sprintf("%s and %s in %.1f s, over %s in %s mode", report.Count(r.Views, "view"), report.Count(r.Requests, "request"), r.DurationSeconds, r.Protocol, r.Mode)},
		{"hit ratio", shares(r.HitRatio, r.ByteHitRatio)},
		{"to origin", shares(r.OriginRatio, r.ByteOriginRatio)},
		{"hopped", shares(r.HopRatio, r.ByteHopRatio)},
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

func shares(requests, bytes float64) string {
	return fmt.Sprintf("%s of requests, %s of bytes", report.Percent(requests), report.Percent(bytes))
}

// Line has the main figures of an interval.
func (r Live) Line() string {
	return fmt.Sprintf("%6.1fs  %s  hit ratio %s  %.2f edges/page  skew %.2f  p95 %.1f ms  %s",
		r.ElapsedSeconds, report.Count(r.Views, "view"), report.Percent(r.HitRatio), r.EdgesPerPage, r.LoadSkew, r.PageMSP95, report.Count(r.Errors, "error"))
}
