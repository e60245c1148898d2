package paper

import (
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// madeUp makes up results in which only the arm's figures differ from the baseline's.
func madeUp(t *testing.T, arm string, change func(*sim.Result)) []sim.Result {
	set, err := pageset.Read(strings.NewReader(`{"page":"https://a.test/","objects":[{"url":"https://a.test/"}]}`), "pages")
	if err != nil {
		t.Fatal(err)
	}
	results, err := sim.Sweep(t.Context(), Jobs(set, 1, 1), nil)
	if err != nil {
		t.Fatal(err)
	}
	for i := range results {
		r := &results[i]
		r.Aggregation, r.HitRatio = 10, 0.5
		if r.Label == arm {
			change(r)
		}
	}
	return results
}

func TestVerdictsFollowTheResults(t *testing.T) {
	for name, test := range map[string]struct {
		arm    string
		change func(*sim.Result)
		holds  []int
	}{
		"insertion as published": {armInsertion, func(r *sim.Result) { r.Aggregation += present.CachePercent(*r) * float64(r.Edges) }, []int{0, 1, 2, 3}},
		"insertion costs hits":   {armInsertion, func(r *sim.Result) { r.Aggregation, r.HitRatio = 20, 0.4 }, []int{0}},
		"replacement as published": {armReplacement, func(r *sim.Result) {
			if r.HitRatio = 0.45; present.CachePercent(*r) >= 1 && present.CachePercent(*r) <= 3 {
				r.Aggregation = 12
			}
		}, []int{3, 4, 5}},
		"replacement always helps": {armReplacement, func(r *sim.Result) { r.Aggregation = 12 }, []int{3}},
	} {
		var holds []int
		for i, f := range judge(madeUp(t, test.arm, test.change)) {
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
