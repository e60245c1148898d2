// Package sizing works out the memory, disks and edges that logged traffic needs.
package sizing

import (
	"context"
	"fmt"
	"math"
	"math/bits"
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
	// Objects is their number.
	Objects int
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
		Requests: len(requests), Span: requests[len(requests)-1].Time, Bytes: log.Set.Bytes(), Objects: len(log.Set.Objects),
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
	// Disk is 0 if an edge can have none.
	Disk int64
	Rate float64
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
	// OnDisk is the other way to meet the need. It is zero if an edge can have no disk.
	OnDisk OnDisk
}

// Find searches the powers of two for the least memory, and the least disk, that
// is within Slack of an unlimited cache. Of the job it keeps the trace and the
// policies' options.
func Find(ctx context.Context, job sim.Job, traffic Traffic, edge Edge) (need Need, err error) {
	job.Config.Arrival, job.Config.Disk, job.Config.PlainDisk = sim.Random, sim.CacheSize{}, false
	cluster := func(place, evict string, edges int, memory int64) sim.Job {
		job.Config.Placement, job.Config.Eviction, job.Config.Edges = place, evict, edges
		job.Config.Cache = bytes(memory / int64(edges))
		return job
	}
	single := func(memory, disk int64) (sim.Result, error) {
		config := cluster("url-hash", eviction.Default, 1, memory).Config
		if disk > 0 {
			config.Disk = bytes(disk)
		}
		return sim.Run(ctx, job.Trace, config, nil)
	}
	if need.Unlimited, err = single(roundUp(traffic.Bytes), 0); err != nil {
		return need, err
	}
	need.Memory, need.Single, err = least(traffic.Bytes, func(memory int64) (sim.Result, error) { return single(memory, 0) }, need.isMet)
	if err != nil {
		return need, err
	}
	need.Edges = edge.count(need.Memory, 0, traffic)
	if edge.Disk > 0 {
		if need.OnDisk, err = findOnDisk(single, need, traffic, edge); err != nil {
			return need, err
		}
	}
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

func (n Need) isMet(r sim.Result) bool {
	return r.HitRatio >= n.Unlimited.HitRatio-Slack && r.ByteHitRatio >= n.Unlimited.ByteHitRatio-Slack
}

// count returns how many such edges hold so much, and carry the traffic.
func (e Edge) count(memory, disk int64, traffic Traffic) int {
	return int(math.Ceil(max(float64(memory)/float64(e.Memory), float64(disk)/float64(max(e.Disk, 1)), traffic.PeakRate/e.Rate)))
}

func bytes(n int64) sim.CacheSize { return sim.CacheSize{Unit: sim.Bytes, Fixed: n} }

// The sizes that are tried are the powers of two between these.
const smallest, largest = 1 << 20, 1 << 60

func roundUp(size int64) int64 { return 1 << bits.Len64(uint64(min(max(size, smallest), largest)-1)) }

// least returns the smallest size whose run is enough, taking it that plenty is.
func least(plenty int64, run func(size int64) (sim.Result, error), enough func(sim.Result) bool) (size int64, best sim.Result, err error) {
	low, high := bits.Len64(smallest-1), bits.Len64(uint64(roundUp(plenty)-1))
	for low < high {
		middle := (low + high) / 2
		result, err := run(1 << middle)
		if err != nil {
			return 0, best, err
		}
		if enough(result) {
			high, best = middle, result
		} else {
			low = middle + 1
		}
	}
	if best.Edges == 0 {
		best, err = run(1 << high)
	}
	return 1 << high, best, err
}
