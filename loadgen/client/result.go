package client

import (
	"math"
	"sync"
	"time"

	"github.com/covey-cdn/covey/loadgen"
	"github.com/covey-cdn/covey/loadgen/internal/tally"
)

// Result is what the client saw during a run, or during one interval of it.
type Result struct {
	Protocol Protocol `json:"protocol"`
	Mode     Mode     `json:"mode"`
	// Edges is the number of edges seen.
	Edges int `json:"edges"`
	loadgen.Figures
	loadgen.OriginLoad
	// Errors counts requests that did not end in 200 and the right body. They
	// count as misses.
	Errors     int64  `json:"errors"`
	FirstError string `json:"first_error,omitempty"`
	// Failovers counts moves to another target after failing to connect.
	Failovers int64 `json:"failovers"`
	// Unplanned counts requests in direct mode that went through the entry
	// edge, for want of a plan or because their holder is not among the targets.
	Unplanned int64 `json:"unplanned"`
	// The times that views without an error took, to within 1%.
	PageMSP50 float64 `json:"page_ms_p50"`
	PageMSP95 float64 `json:"page_ms_p95"`
	PageMSP99 float64 `json:"page_ms_p99"`
	// DurationSeconds is how long the run or interval lasted, and ElapsedSeconds
	// how far into the run it ended.
	DurationSeconds float64 `json:"duration_seconds"`
	ElapsedSeconds  float64 `json:"elapsed_seconds"`
}

// recorder keeps the result of the whole run and of the current interval.
type recorder struct {
	mu              sync.Mutex
	whole, interval *period
}

func newRecorder(options Options, edgeIDs []string) *recorder {
	r := &recorder{whole: newPeriod(options.Protocol, options.Mode), interval: newPeriod(options.Protocol, options.Mode)}
	for _, id := range edgeIDs {
		r.whole.edge(id)
	}
	return r
}

func (r *recorder) add(view []outcome, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.whole.add(view, took)
	r.interval.add(view, took)
}

func (r *recorder) total() Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.whole.result(r.whole.began)
}

func (r *recorder) nextInterval() Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	result := r.interval.result(r.whole.began)
	r.interval = newPeriod(result.Protocol, result.Mode)
	return result
}

type period struct {
	began  time.Time
	counts Result
	tally  tally.Tally
	edges  map[string]int
	times  histogram
}

func newPeriod(protocol Protocol, mode Mode) *period {
	return &period{began: time.Now(), counts: Result{Protocol: protocol, Mode: mode}, edges: map[string]int{}}
}

func (p *period) edge(id string) int {
	index, known := p.edges[id]
	if !known {
		index = len(p.edges)
		p.edges[id] = index
		p.tally.Grow(len(p.edges))
	}
	return index
}

func (p *period) add(view []outcome, took time.Duration) {
	errorsBefore := p.counts.Errors
	for _, o := range view {
		p.edge(o.entry) // An edge that only forwards is idle, which is skew.
		p.tally.Request(p.edge(o.holder), o.size, o.hit)
		if o.holder != o.entry {
			p.tally.Hopped(o.size)
		}
		if !o.hit && (o.collapsed || o.err != nil) {
			p.tally.Unfetched(o.size)
		}
		p.counts.Failovers += int64(o.failovers)
		if o.unplanned {
			p.counts.Unplanned++
		}
		if o.err != nil {
			if p.counts.Errors++; p.counts.Errors == 1 {
				p.counts.FirstError = o.err.Error()
			}
		}
	}
	p.tally.EndView()
	if p.counts.Errors == errorsBefore {
		p.times.add(took)
	}
}

func (p *period) result(runBegan time.Time) Result {
	result := p.counts
	result.Edges, result.Figures, result.OriginLoad = len(p.edges), p.tally.Figures(), p.tally.OriginLoad()
	result.PageMSP50, result.PageMSP95, result.PageMSP99 = p.times.ms(0.5), p.times.ms(0.95), p.times.ms(0.99)
	result.DurationSeconds = time.Since(p.began).Round(time.Millisecond).Seconds()
	result.ElapsedSeconds = time.Since(runBegan).Round(time.Millisecond).Seconds()
	return result
}

// histogram counts durations from a microsecond to hours in fixed memory, in
// buckets that each reach 1% further than the last.
type histogram struct {
	buckets [2400]int64
	count   int64
}

const bucketGrowth = 1.01

func (h *histogram) add(d time.Duration) {
	bucket := math.Log(float64(max(d.Microseconds(), 1))) / math.Log(bucketGrowth)
	h.buckets[min(int(math.Round(bucket)), len(h.buckets)-1)]++
	h.count++
}

// ms returns a quantile in milliseconds, or 0 if nothing was counted.
func (h *histogram) ms(quantile float64) float64 {
	rank := int64(math.Ceil(quantile * float64(h.count)))
	for bucket, count := range &h.buckets {
		if rank -= count; rank <= 0 && count > 0 {
			return math.Round(math.Pow(bucketGrowth, float64(bucket))) / 1000
		}
	}
	return 0
}
