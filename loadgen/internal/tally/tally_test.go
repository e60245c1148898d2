package tally

import (
	"testing"

	"github.com/covey-cdn/covey/loadgen"
)

func TestAggregationOfFourHits(t *testing.T) {
	for want, edges := range map[float64][]int{4: {2, 2, 2, 2}, 1: {0, 1, 2, 3}, 2.5: {0, 0, 0, 1}} {
		tally := New(4)
		for _, edge := range edges {
			tally.Request(edge, 1, true)
		}
		tally.EndView()
		if got := tally.Figures().Aggregation; got != want {
			t.Errorf("hits on edges %v: aggregation %v, want %v", edges, got, want)
		}
	}
}

func TestMissesAndIdleEdgesCount(t *testing.T) {
	tally := New(4)
	tally.Request(0, 300, false)
	tally.Request(1, 100, false)
	tally.EndView()
	tally.EndView()
	tally.Request(0, 300, true)
	tally.Request(0, 300, true)
	tally.EndView()
	want := loadgen.Figures{Views: 2, Requests: 4, HitRatio: 0.5, ByteHitRatio: 0.6, Aggregation: 2, EdgesPerPage: 1.5, LoadSkew: 3}
	if got := tally.Figures(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
