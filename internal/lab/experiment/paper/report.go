package paper

import (
	"fmt"
	"slices"

	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// Sections presents the results of Jobs on the named page set. The
// first section has the findings as its table.
func Sections(name, description string, results []sim.Result) []report.Section {
	findings := report.Table{Header: []string{"claim or question", "verdict", "against the baseline"}}
	for _, f := range judge(results) {
		findings.Rows = append(findings.Rows, []string{f.Claim, f.Verdict, f.Evidence})
	}
	sections := []report.Section{{Title: name, Text: description, Tables: []report.Table{findings}}}
	only := func(keep func(sim.Result) bool) []sim.Result {
		return slices.DeleteFunc(slices.Clone(results), func(r sim.Result) bool { return !keep(r) })
	}
	label := func(r sim.Result) string { return r.Label }
	for _, edges := range gridEdges {
		part := only(withEdges(edges))
		sections = append(sections, report.Section{
			Title: fmt.Sprintf("%s: %d edges", name, edges), Charts: present.Charts(part, label, present.CacheAxis(part)),
		})
	}
	return append(sections, report.Section{
		Title:  fmt.Sprintf("%s: popularity, with %d edges of %d%% each", name, thetaEdges, thetaCache),
		Charts: present.Charts(only(onThetaLine), label, present.Axis{Label: "Zipf exponent", Value: func(r sim.Result) float64 { return *r.Theta }}),
	})
}

// Report is the page for the sections of one or more page sets.
func Report(sections []report.Section) report.Page {
	return report.Page{
		Title: "Co-occurrence placement and pair-aware LRU",
		Intro: `The experiment of Tariki, Misumi and Kamiyama, rerun in Covey's simulator. The baseline is round-robin with LRU. ` +
			`Insertion is their placement rule with LRU, and its ties rotate among the edges unless it says otherwise. ` +
			`Replacement is their pair-aware LRU with round-robin. Covey is this product's default placement and eviction.` +
			"\n\n" + present.Glossary,
		Sections: sections,
	}
}
