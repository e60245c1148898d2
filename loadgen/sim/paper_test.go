package sim

import (
	"slices"
	"strings"
	"testing"
)

// paperResults makes up results in which only the arm's figures differ from the baseline's.
func paperResults(t *testing.T, arm string, change func(*Result)) []Result {
	var results []Result
	for _, job := range PaperJobs(onePage(t), 1, 1) {
		r := Result{Label: job.Config.Label, Edges: job.Config.Edges, Theta: &job.Trace.theta, percent: job.Config.Cache.Percent}
		r.Aggregation, r.HitRatio = 10, 0.5
		if r.Label == arm {
			change(&r)
		}
		results = append(results, r)
	}
	return results
}

func TestVerdictsFollowTheResults(t *testing.T) {
	for name, test := range map[string]struct {
		arm    string
		change func(*Result)
		holds  []int
	}{
		"insertion as published": {armInsertion, func(r *Result) { r.Aggregation += r.percent * float64(r.Edges) }, []int{0, 1, 2, 3}},
		"insertion costs hits":   {armInsertion, func(r *Result) { r.Aggregation, r.HitRatio = 20, 0.4 }, []int{0}},
		"replacement as published": {armReplacement, func(r *Result) {
			if r.HitRatio = 0.45; r.percent >= 1 && r.percent <= 3 {
				r.Aggregation = 12
			}
		}, []int{3, 4, 5}},
		"replacement always helps": {armReplacement, func(r *Result) { r.Aggregation = 12 }, []int{3}},
	} {
		var holds []int
		for i, f := range paperFindings(paperResults(t, test.arm, test.change)) {
			if f.Verdict == "holds" {
				holds = append(holds, i)
			}
			if strings.Contains(f.Evidence, "NaN") || strings.Contains(f.Evidence, "Inf") {
				t.Errorf("%s: %+v", name, f)
			}
		}
		if !slices.Equal(holds, test.holds) {
			t.Errorf("%s: claims %v hold, want %v", name, holds, test.holds)
		}
	}
}
