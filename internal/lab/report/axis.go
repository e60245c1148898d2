package report

import (
	"math"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
)

// maxTicks is how many labels fit along the X axis.
const maxTicks = 10

// scaleX labels the values that were measured, if they are few enough.
func scaleX(graph *plot.Plot, xs []float64, logarithmic bool) {
	slices.Sort(xs)
	xs = slices.Compact(xs)
	low, high := xs[0], xs[len(xs)-1]
	position := func(x float64) float64 { return (x - low) / (high - low) }
	if logarithmic && low < high {
		graph.X.Scale = plot.LogScale{}
		position = func(x float64) float64 { return math.Log(x/low) / math.Log(high/low) }
	} else if len(xs) > maxTicks {
		return
	}
	var ticks plot.ConstantTicks
	for _, x := range xs {
		if len(ticks) == 0 || position(x)-position(ticks[len(ticks)-1].Value) > 0.7/maxTicks {
			ticks = append(ticks, plot.Tick{Value: x, Label: formatNumber(x, 3)})
		}
	}
	graph.X.Tick.Marker = ticks
}

// scaleY widens the axis to round values.
func scaleY(graph *plot.Plot, fromZero bool) {
	axis := &graph.Y
	if fromZero {
		axis.Min = min(axis.Min, 0)
	}
	if axis.Max-axis.Min <= 1e-9*math.Abs(axis.Max) { // A flat line.
		axis.Min, axis.Max = min(axis.Min, 0), max(axis.Max, 1)
	}
	step := roundStep(axis.Min, axis.Max)
	axis.Min, axis.Max = math.Floor(axis.Min/step)*step, math.Ceil(axis.Max/step)*step
	axis.Tick.Marker = ticksEvery(step, axis.Min, axis.Max)
}

// roundStep returns 1, 2 or 5 times a power of ten that cuts a range in about five.
func roundStep(low, high float64) float64 {
	rough := (high - low) / 7
	power := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, multiple := range []float64{1, 2, 5} {
		if multiple*power >= rough {
			return multiple * power
		}
	}
	return 10 * power
}

func roundTicks(low, high float64) []plot.Tick { return ticksEvery(roundStep(low, high), low, high) }

func ticksEvery(step, low, high float64) plot.ConstantTicks {
	const slack = 1e-9
	var ticks plot.ConstantTicks
	for n := math.Ceil(low/step - slack); n <= high/step+slack && len(ticks) <= maxTicks; n++ {
		ticks = append(ticks, plot.Tick{Value: min(max(n*step, low), high), Label: formatNumber(n*step, 10)})
	}
	return ticks
}

// formatNumber keeps this many significant digits, and all before the point.
func formatNumber(v float64, digits int) string {
	if v == 0 || math.Abs(v) >= math.Pow10(digits) {
		return humanize.Commaf(math.Round(v) + 0) // Adding 0 drops the sign of -0.
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', digits, 64), 64)
	return humanize.Commaf(rounded)
}
