// Package top finds what is heaviest in the last few seconds of traffic. Each edge has a Counter. Ask adds up what
// all of them have counted, and draws advice from that.
package top

import (
	"math"
	"time"

	"github.com/covey-cdn/covey/api"
)

// Column is one thing that is counted.
type Column int

// The columns. OriginTime is in nanoseconds, and OriginBytes is counted only for whole sites.
const (
	Requests Column = iota
	Bytes
	Hits
	OriginRequests
	OriginTime
	Errors
	OriginBytes
	columns
)

// Sorts names the columns that rows can be ordered by, each at its Column.
var Sorts = []string{"requests", "bytes", "hits", "origin-requests", "origin-time", "errors"}

// Counts has a figure for each Column.
type Counts [columns]int64

func (c *Counts) add(other *Counts, times int64) {
	for i, n := range other {
		c[i] += n * times
	}
}

func (c *Counts) message() *api.TopCounts {
	return &api.TopCounts{
		Requests: c[Requests], Bytes: c[Bytes], Hits: c[Hits], OriginRequests: c[OriginRequests], OriginNanoseconds: c[OriginTime],
		Errors: c[Errors], OriginBytes: c[OriginBytes],
	}
}

func countsOf(m *api.TopCounts) *Counts {
	return &Counts{m.GetRequests(), m.GetBytes(), m.GetHits(), m.GetOriginRequests(), m.GetOriginNanoseconds(), m.GetErrors(), m.GetOriginBytes()}
}

// The window is the step under way and the five before it. Steps begin at the same times on every edge.
const (
	step  = 2 * time.Second
	steps = 6
)

// recent has the counts of each step in the window, at the step's number modulo steps.
type recent [steps]Counts

func (r *recent) sum() (total Counts) {
	for i := range r {
		total.add(&r[i], 1)
	}
	return total
}

// histogram counts times in buckets that each begin 19% after the one before, from a microsecond to four minutes.
type histogram [28 * bucketsPerOctave]int64

const bucketsPerOctave = 4

func (h *histogram) observe(took time.Duration, times int64) {
	h[min(int(bucketsPerOctave*math.Log2(float64(max(took.Microseconds(), 1)))), len(h)-1)] += times
}

func (h *histogram) add(buckets []int64) {
	for i, n := range buckets {
		h[min(i, len(h)-1)] += n
	}
}

// quantile returns the middle of the bucket that has it, or 0 if nothing was counted.
func (h *histogram) quantile(q float64) time.Duration {
	var total, below int64
	for _, n := range h {
		total += n
	}
	for i, n := range h {
		if below += n; n > 0 && float64(below) >= q*float64(total) {
			return time.Duration(math.Exp2((float64(i)+0.5)/bucketsPerOctave) * float64(time.Microsecond))
		}
	}
	return 0
}
