// Package paper reruns the co-occurrence experiment of Tariki, Misumi and
// Kamiyama in the simulator, and judges its claims.
package paper

import (
	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
	"github.com/covey-cdn/covey/placement"
)

// The published grid.
var (
	gridEdges  = []int{4, 8}
	gridCaches = []float64{0.2, 0.5, 1, 2, 3, 5, 10}
	// The other exponents are tried at one point of the grid.
	otherThetas = []float64{0.4, 0.6, 1, 1.2}
)

const (
	gridTheta  = 0.8
	thetaEdges = 8
	thetaCache = 2
)

// The arms of the experiment.
const (
	armBaseline    = "baseline"
	armLiteral     = "insertion, ties first"
	armInsertion   = "insertion"
	armReplacement = "replacement"
	armBoth        = "both"
	armCovey       = "covey"
)

var arms = []struct {
	name, placement, eviction string
	rotate                    bool
}{
	{armBaseline, "round-robin", "lru", false},
	{armLiteral, "cooccur-basic", "lru", false},
	{armInsertion, "cooccur-basic", "lru", true},
	{armReplacement, "round-robin", "pair-lru", false},
	{armBoth, "cooccur-basic", "pair-lru", true},
	{armCovey, placement.Default, eviction.Default, false},
}

// Jobs returns the runs on one page set, with Covey's defaults beside them. Each
// is labelled with its arm.
func Jobs(set *pageset.Set, views int, seed uint64) []sim.Job {
	var jobs []sim.Job
	add := func(t *sim.Trace, edges int, percent float64) {
		for _, arm := range arms {
			jobs = append(jobs, sim.Job{Trace: t, Config: sim.Config{
				Label: arm.name, Placement: arm.placement, Eviction: arm.eviction,
				PlacementOptions: placement.Options{RotateTies: arm.rotate},
				Edges:            edges, Cache: sim.CacheSize{Unit: sim.Objects, Percent: percent}, Seed: seed,
			}})
		}
	}
	trace := sim.Draw(set, views, gridTheta, seed)
	for _, edges := range gridEdges {
		for _, percent := range gridCaches {
			add(trace, edges, percent)
		}
	}
	for _, theta := range otherThetas {
		add(trace.Redraw(theta, seed), thetaEdges, thetaCache)
	}
	return jobs
}
