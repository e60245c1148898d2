// Package sizing works out the memory and edges that logged traffic needs.
package sizing

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
	"github.com/covey-cdn/covey/placement"
)

const (
	// Slack is how far below an unlimited cache's hit ratios enough memory may stay.
	Slack = 0.02
	// MaxEdges is the largest cluster that is simulated.
	MaxEdges = 64

	peakWindow  = 10 * time.Second
	minSpan     = time.Hour
	minRequests = 10_000
	maxLateNew  = 0.2
)

// Traffic is what a log shows without a simulation.
type Traffic struct {
	Requests int
	Span     time.Duration
	// Bytes is the size of the distinct objects.
	Bytes int64
	// PeakRate is the requests a second of the busiest ten seconds.
	PeakRate float64
	// LateNew is the share of the last quarter's requests that were an object's first.
	LateNew float64
}

// Measure takes a log that has requests.
func Measure(log *pageset.Log) Traffic {
	requests := log.Requests
	seen := make([]bool, len(log.Set.Objects))
	lastQuarter := len(requests) * 3 / 4
	var oldest, peak, lateNew int
	for i, r := range requests {
		for r.Time-requests[oldest].Time >= peakWindow {
			oldest++
		}
		peak = max(peak, i-oldest+1)
		if !seen[r.Object] && i >= lastQuarter {
			lateNew++
		}
		seen[r.Object] = true
	}
	return Traffic{
		Requests: len(requests), Span: requests[len(requests)-1].Time, Bytes: log.Set.Bytes(),
		PeakRate: float64(peak) / peakWindow.Seconds(), LateNew: float64(lateNew) / float64(len(requests)-lastQuarter),
	}
}

// Doubt says why the log is too short to size a cache by, or returns "".
func (t Traffic) Doubt() string {
	switch {
	case t.Span < minSpan || t.Requests < minRequests:
		return fmt.Sprintf("the log is too short to tell: %s in %v; it needs at least an hour and %s",
			report.Count(t.Requests, "request"), t.Span.Round(time.Second), report.Count(minRequests, "request"))
	case t.LateNew > maxLateNew:
		return fmt.Sprintf("the log is too short to tell, or its URLs seldom repeat: %s of its last quarter still asks for new objects", report.Percent(t.LateNew))
	}
	return ""
}

// Edge is the most that one edge can hold, in bytes, and carry, in requests a second.
type Edge struct {
	Memory int64
	Rate   float64
}

// Need is the cluster that some traffic needs.
type Need struct {
	Memory int64
	Edges  int
	// Single is one cache of that memory, and Unlimited one that holds everything.
	Single, Unlimited sim.Result
	// These share the memory among the edges, behind a random balancer. They are
	// run only for 2 to MaxEdges edges.
	Covey, Sharded, Replicated sim.Result
}

// Find searches the powers of two for the least memory that is within Slack of
// an unlimited cache. Of the job it keeps the trace and the policies' options.
func Find(ctx context.Context, job sim.Job, traffic Traffic, edge Edge) (need Need, err error) {
	cluster := func(place, evict string, edges int, memory int64) sim.Job {
		job.Config.Placement, job.Config.Eviction, job.Config.Edges, job.Config.Arrival = place, evict, edges, sim.Random
		job.Config.Cache = sim.CacheSize{Unit: sim.Bytes, Fixed: memory / int64(edges)}
		return job
	}
	single := func(power int) (sim.Result, error) {
		return sim.Run(ctx, job.Trace, cluster("url-hash", eviction.Default, 1, 1<<power).Config, nil)
	}
	const mebibyte, largest = 20, 62
	low, high := mebibyte, mebibyte
	for high < largest && int64(1)<<high < traffic.Bytes {
		high++
	}
	if need.Unlimited, err = single(high); err != nil {
		return need, err
	}
	for need.Single = need.Unlimited; low < high; {
		middle := (low + high) / 2
		result, err := single(middle)
		if err != nil {
			return need, err
		}
		if result.HitRatio >= need.Unlimited.HitRatio-Slack && result.ByteHitRatio >= need.Unlimited.ByteHitRatio-Slack {
			high, need.Single = middle, result
		} else {
			low = middle + 1
		}
	}
	need.Memory = 1 << high
	need.Edges = int(math.Ceil(max(float64(need.Memory)/float64(edge.Memory), traffic.PeakRate/edge.Rate)))
	if need.Edges == 1 || need.Edges > MaxEdges {
		return need, nil
	}
	results, err := sim.Sweep(ctx, []sim.Job{
		cluster(placement.Default, eviction.Default, need.Edges, need.Memory),
		cluster("url-hash", "lru", need.Edges, need.Memory),
		cluster("replicate", "lru", need.Edges, need.Memory),
	}, nil)
	if err == nil {
		need.Covey, need.Sharded, need.Replicated = results[0], results[1], results[2]
	}
	return need, err
}
