// Package tally turns the outcomes of requests into loadgen.Figures, so that
// simulated and live runs are measured by the same code.
package tally

import (
	"slices"

	"github.com/covey-cdn/covey/loadgen"
	"github.com/covey-cdn/covey/placement"
)

// Tally adds up page views, one at a time. The zero value is ready for use.
type Tally struct {
	views, viewsWithHit       int64
	requests, hits            int64
	bytes, hitBytes           int64
	hops, hopBytes            int64
	unfetched, unfetchedBytes int64
	edgeVisits                int64
	aggregation               float64
	load                      []int64

	// The view under way.
	onEdge     []edgeCount
	touched    []int
	hitsByEdge []int
}

type edgeCount struct{ requests, hits int }

// New returns a tally for a cluster of at least this many edges. An edge that
// serves nothing still counts toward the mean load.
func New(edges int) *Tally {
	t := new(Tally)
	t.Grow(edges)
	return t
}

// Grow raises the number of edges to at least this many.
func (t *Tally) Grow(edges int) {
	for len(t.load) < edges {
		t.load = append(t.load, 0)
		t.onEdge = append(t.onEdge, edgeCount{})
	}
}

// Request adds to the current view an object that the edge with this index
// served from its cache or fetched.
func (t *Tally) Request(edge int, size int64, hit bool) {
	t.Grow(edge + 1)
	count := &t.onEdge[edge]
	if count.requests == 0 {
		t.touched = append(t.touched, edge)
	}
	count.requests++
	t.load[edge]++
	t.requests++
	t.bytes += size
	if hit {
		count.hits++
		t.hits++
		t.hitBytes += size
	}
}

// Hopped notes that one of the requests went from one edge to another.
func (t *Tally) Hopped(size int64) {
	t.hops++
	t.hopBytes += size
}

// Unfetched notes that one of the misses did not reach the origin.
func (t *Tally) Unfetched(size int64) {
	t.unfetched++
	t.unfetchedBytes += size
}

// EndView closes the current view. A view without requests is not counted.
func (t *Tally) EndView() {
	if len(t.touched) == 0 {
		return
	}
	t.hitsByEdge = t.hitsByEdge[:0]
	for _, edge := range t.touched {
		t.hitsByEdge = append(t.hitsByEdge, t.onEdge[edge].hits)
		t.onEdge[edge] = edgeCount{}
	}
	if aggregation := placement.Aggregation(t.hitsByEdge); aggregation > 0 {
		t.viewsWithHit++
		t.aggregation += aggregation
	}
	t.views++
	t.edgeVisits += int64(len(t.touched))
	t.touched = t.touched[:0]
}

// Figures returns the figures so far.
func (t *Tally) Figures() loadgen.Figures {
	if t.requests == 0 {
		return loadgen.Figures{}
	}
	return loadgen.Figures{
		Views:        t.views,
		Requests:     t.requests,
		HitRatio:     ratio(float64(t.hits), t.requests),
		ByteHitRatio: ratio(float64(t.hitBytes), t.bytes),
		HopRatio:     ratio(float64(t.hops), t.requests),
		ByteHopRatio: ratio(float64(t.hopBytes), t.bytes),
		Aggregation:  ratio(t.aggregation, t.viewsWithHit),
		EdgesPerPage: ratio(float64(t.edgeVisits), t.views),
		LoadSkew:     ratio(float64(slices.Max(t.load))*float64(len(t.load)), t.requests),
	}
}

// OriginLoad returns what has reached the origin so far.
func (t *Tally) OriginLoad() loadgen.OriginLoad {
	return loadgen.OriginLoad{
		OriginRatio:     ratio(float64(t.requests-t.hits-t.unfetched), t.requests),
		ByteOriginRatio: ratio(float64(t.bytes-t.hitBytes-t.unfetchedBytes), t.bytes),
	}
}

func ratio(part float64, whole int64) float64 {
	if whole == 0 {
		return 0
	}
	return part / float64(whole)
}
