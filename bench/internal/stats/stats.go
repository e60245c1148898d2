// Package stats sums up the samples of a benchmark.
package stats

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// Quantile interpolates between the nearest values.
func Quantile(values []float64, q float64) float64 {
	values = slices.Sorted(slices.Values(values))
	place := q * float64(len(values)-1)
	below := int(place)
	return values[below] + (place-float64(below))*(values[min(below+1, len(values)-1)]-values[below])
}

// CompareMedians says how far the median of times is from the baseline's, with a 95% bootstrap interval. The two
// lists are of the same pages, so they are resampled in pairs.
func CompareMedians(times, baseline []float64) string {
	change := func(a, b []float64) float64 { return 100 * (Quantile(a, 0.5)/Quantile(b, 0.5) - 1) }
	random := rand.New(rand.NewPCG(1, 1))
	changes, a, b := make([]float64, 2000), slices.Clone(times), slices.Clone(baseline)
	for n := range changes {
		for i := range a {
			drawn := random.IntN(len(times))
			a[i], b[i] = times[drawn], baseline[drawn]
		}
		changes[n] = change(a, b)
	}
	return fmt.Sprintf("%+.1f%% (%+.0f to %+.0f)", change(times, baseline), Quantile(changes, 0.025), Quantile(changes, 0.975))
}

// Milliseconds rounds a time for a table.
func Milliseconds(ms float64) string { return fmt.Sprintf("%.0f", ms) }
