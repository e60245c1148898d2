package coordinator

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

func TestBudgetIsDividedByNeed(t *testing.T) {
	for name, c := range map[string]struct {
		demands []claim
		edges   int
		want    []float64
	}{
		"an edge alone has all":          {[]claim{{urgent: 0.1}}, 1, []float64{1}},
		"idle edges keep a reserve":      {[]claim{{gradual: 0.2}}, 4, []float64{0.4}},
		"deadlines come first":           {[]claim{{urgent: 0.4}, {gradual: 3}, {gradual: 1}}, 3, []float64{0.5, 0.375, 0.125}},
		"too many deadlines take it all": {[]claim{{urgent: 3}, {urgent: 1}, {gradual: 1}}, 3, []float64{0.75, 0.25, 0}},
	} {
		all := claims{}
		for round := range 3 {
			for i, demand := range c.demands {
				if got := all.grant(fmt.Sprint(i), demand, c.edges); round == 2 && math.Abs(got-c.want[i]) > 1e-9 {
					t.Errorf("%s: edge %d has %v, want %v", name, i, got, c.want[i])
				}
			}
		}
	}
}

func TestSharesNeverExceedTheBudget(t *testing.T) {
	r, all := rand.New(rand.NewPCG(1, 0)), claims{}
	for range 2000 {
		all.grant(fmt.Sprint(r.IntN(6)), claim{urgent: r.Float64() / 4, gradual: float64(r.IntN(2)) * r.Float64()}, 6)
		delete(all, fmt.Sprint(r.IntN(40)))
		sum := 0.0
		for _, c := range all {
			sum += c.granted
		}
		if !(sum <= 1+1e-9) {
			t.Fatalf("the shares add up to %v: %v", sum, all)
		}
	}
}
