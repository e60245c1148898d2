package sim

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/report"
	"github.com/covey-cdn/covey/placement"
)

// The grid of the co-occurrence experiment of Tariki, Misumi and Kamiyama.
var (
	paperEdges  = []int{4, 8}
	paperCaches = []float64{0.2, 0.5, 1, 2, 3, 5, 10}
	// The other exponents are tried at one point of the grid.
	paperThetas = []float64{0.4, 0.6, 1, 1.2}
)

const (
	paperTheta = 0.8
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

var paperArms = []struct {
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

// PaperJobs returns the runs of the co-occurrence experiment of Tariki, Misumi
// and Kamiyama on one page set, with Covey's defaults beside them. Each is
// labelled with its arm.
func PaperJobs(set *pageset.Set, views int, seed uint64) []Job {
	var jobs []Job
	add := func(t *Trace, edges int, percent float64) {
		for _, arm := range paperArms {
			jobs = append(jobs, Job{t, Config{
				Label: arm.name, Placement: arm.placement, Eviction: arm.eviction,
				PlacementOptions: placement.Options{RotateTies: arm.rotate},
				Edges:            edges, Cache: CacheSize{Unit: Objects, Percent: percent}, Seed: seed,
			}})
		}
	}
	trace := Draw(set, views, paperTheta, seed)
	for _, edges := range paperEdges {
		for _, percent := range paperCaches {
			add(trace, edges, percent)
		}
	}
	for _, theta := range paperThetas {
		add(trace.redraw(theta, seed), thetaEdges, thetaCache)
	}
	return jobs
}

// finding is what the experiment shows about one claim or open question.
type finding struct {
	Claim string
	// Verdict is "holds" or "does not hold", or empty for an open question.
	Verdict  string
	Evidence string
}

// contrast is an arm against the baseline at one point of the grid.
type contrast struct {
	edges          int
	percent, theta float64
	// aggregation is a ratio, and hits a difference in points.
	aggregation, hits, skew float64
}

func contrasts(results []Result, arm string, keep func(Result) bool) []contrast {
	var all []contrast
	var base Result
	for _, r := range results {
		// The baseline is the first arm at each point.
		if r.Label == armBaseline {
			base = r
		}
		if r.Label == arm && keep(r) {
			all = append(all, contrast{
				edges: r.Edges, percent: r.percent, theta: *r.Theta, skew: r.LoadSkew,
				aggregation: max(r.Aggregation, 1) / max(base.Aggregation, 1), hits: 100 * (r.HitRatio - base.HitRatio),
			})
		}
	}
	return all
}

func onGrid(r Result) bool      { return *r.Theta == paperTheta }
func onThetaLine(r Result) bool { return r.Edges == thetaEdges && r.percent == thetaCache }

func sized(from, to float64) func(Result) bool {
	return func(r Result) bool { return onGrid(r) && r.percent >= from && r.percent <= to }
}

func withEdges(n int) func(Result) bool {
	return func(r Result) bool { return onGrid(r) && r.Edges == n }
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

// paperFindings judges the paper's claims by the results of PaperJobs. Every
// comparison is with round-robin and LRU.
func paperFindings(results []Result) []finding {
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
	of := func(arm string, keep func(Result) bool) []contrast { return contrasts(results, arm, keep) }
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

// PaperSections presents the results of PaperJobs on the named page set. The
// first section has the findings as its table.
func PaperSections(name, description string, results []Result) []report.Section {
	findings := report.Table{Header: []string{"claim or question", "verdict", "against the baseline"}}
	for _, f := range paperFindings(results) {
		findings.Rows = append(findings.Rows, []string{f.Claim, f.Verdict, f.Evidence})
	}
	sections := []report.Section{{Title: name, Text: description, Tables: []report.Table{findings}}}
	only := func(keep func(Result) bool) []Result {
		return slices.DeleteFunc(slices.Clone(results), func(r Result) bool { return !keep(r) })
	}
	label := func(r Result) string { return r.Label }
	for _, edges := range paperEdges {
		part := only(withEdges(edges))
		sections = append(sections, report.Section{
			Title: fmt.Sprintf("%s: %d edges", name, edges), Charts: charts(part, label, cacheAxis(part)),
		})
	}
	return append(sections, report.Section{
		Title:  fmt.Sprintf("%s: popularity, with %d edges of %d%% each", name, thetaEdges, thetaCache),
		Charts: charts(only(onThetaLine), label, axis{label: "Zipf exponent", value: func(r Result) float64 { return *r.Theta }}),
	})
}

// PaperReport is the page for the sections of one or more page sets.
func PaperReport(sections []report.Section) report.Page {
	return report.Page{
		Title: "Co-occurrence placement and pair-aware LRU",
		Intro: `The experiment of Tariki, Misumi and Kamiyama, rerun in Covey's simulator. The baseline is round-robin with LRU. ` +
			`Insertion is their placement rule with LRU, and its ties rotate among the edges unless it says otherwise. ` +
			`Replacement is their pair-aware LRU with round-robin. Covey is this product's default placement and eviction.` +
			"\n\n" + glossary,
		Sections: sections,
	}
}
