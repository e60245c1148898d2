package paper

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// finding is what the experiment shows about one claim or open question.
type finding struct {
	Claim string
	// Verdict is "holds" or "does not hold", or empty for an open question.
	Verdict  string
	Evidence string
}

// contrast is an arm against the baseline at one point of the grid.
type contrast struct {
	theta float64
	// aggregation is a ratio, and hits a difference in points.
	aggregation, hits, skew float64
}

func contrasts(results []sim.Result, arm string, keep func(sim.Result) bool) []contrast {
	var all []contrast
	var base sim.Result
	for _, r := range results {
		// The baseline is the first arm at each point.
		if r.Label == armBaseline {
			base = r
		}
		if r.Label == arm && keep(r) {
			all = append(all, contrast{
				theta: *r.Theta, skew: r.LoadSkew,
				aggregation: max(r.Aggregation, 1) / max(base.Aggregation, 1), hits: 100 * (r.HitRatio - base.HitRatio),
			})
		}
	}
	return all
}

func onGrid(r sim.Result) bool { return *r.Theta == gridTheta }

func onThetaLine(r sim.Result) bool {
	return r.Edges == thetaEdges && present.CachePercent(r) == thetaCache
}

func sized(from, to float64) func(sim.Result) bool {
	return func(r sim.Result) bool {
		return onGrid(r) && present.CachePercent(r) >= from && present.CachePercent(r) <= to
	}
}

func withEdges(n int) func(sim.Result) bool {
	return func(r sim.Result) bool { return onGrid(r) && r.Edges == n }
}

// spread is the range and the mean of one figure over some contrasts.
type spread struct{ low, high, mean float64 }

func spreadOf(all []contrast, figure func(contrast) float64) spread {
	s := spread{low: math.Inf(1), high: math.Inf(-1)}
	for _, c := range all {
		x := figure(c)
		s.low, s.high, s.mean = min(s.low, x), max(s.high, x), s.mean+x/float64(len(all))
	}
	return s
}

func gain(all []contrast) spread {
	return spreadOf(all, func(c contrast) float64 { return c.aggregation })
}

func hits(all []contrast) spread { return spreadOf(all, func(c contrast) float64 { return c.hits }) }

func summary(all []contrast) string {
	g, h := gain(all), hits(all)
	skew := spreadOf(all, func(c contrast) float64 { return c.skew })
	return fmt.Sprintf("aggregation ×%.2f to ×%.2f, hits %+.1f to %+.1f points, skew up to %.1f", g.low, g.high, h.low, h.high, skew.high)
}

// judge judges the paper's claims by the results of Jobs. Every
// comparison is with round-robin and LRU.
func judge(results []sim.Result) []finding {
	const (
		// A ratio of aggregations above helps is a gain, and a hit ratio within
		// nearly points is the same.
		helps  = 1.02
		nearly = 2.0
	)
	claim := func(text string, holds bool, format string, figures ...any) finding {
		verdict := "does not hold"
		if holds {
			verdict = "holds"
		}
		return finding{text, verdict, fmt.Sprintf(format, figures...)}
	}
	of := func(arm string, keep func(sim.Result) bool) []contrast { return contrasts(results, arm, keep) }
	all := of(armInsertion, onGrid)
	small, large := gain(of(armInsertion, sized(0, 0.5))).mean, gain(of(armInsertion, sized(5, 100))).mean
	few, many := gain(of(armInsertion, withEdges(4))).mean, gain(of(armInsertion, withEdges(8))).mean
	below, within, above := gain(of(armReplacement, sized(0, 0.5))).mean, gain(of(armReplacement, sized(1, 3))).mean, gain(of(armReplacement, sized(5, 100))).mean
	cost := hits(of(armReplacement, sized(0, 0.5))).mean

	line := of(armInsertion, onThetaLine)
	slices.SortFunc(line, func(a, b contrast) int { return cmp.Compare(a.theta, b.theta) })
	var byTheta []string
	for _, c := range line {
		byTheta = append(byTheta, fmt.Sprintf("%s: ×%.1f, %+.1f", strconv.FormatFloat(c.theta, 'f', 1, 64), c.aggregation, c.hits))
	}
	return []finding{
		claim("Insertion raises aggregation at every size", gain(all).low > helps, "×%.2f to ×%.2f", gain(all).low, gain(all).high),
		claim("It gains more with larger caches", large > small*helps, "×%.2f up to 0.5%%, ×%.2f from 5%%", small, large),
		claim("It gains more with more edges", many > few*helps, "×%.2f with 4, ×%.2f with 8", few, many),
		claim("It keeps nearly the same hit ratio", hits(all).low > -nearly, "%+.1f to %+.1f points", hits(all).low, hits(all).high),
		claim("Replacement helps only around 1% to 3%", within > helps && max(below, above) <= helps,
			"×%.2f below, ×%.2f there, ×%.2f above", below, within, above),
		claim("Replacement costs hits in small caches", cost < 0, "%+.1f points up to 0.5%%", cost),
		{Claim: "Insertion with ties to the first edge", Evidence: summary(of(armLiteral, onGrid))},
		{Claim: "Insertion with rotating ties", Evidence: summary(all)},
		{Claim: "Both together", Evidence: summary(of(armBoth, onGrid))},
		{Claim: "Insertion by Zipf exponent", Evidence: strings.Join(byTheta, "; ")},
		{Claim: "Covey's defaults", Evidence: summary(of(armCovey, onGrid))},
	}
}
