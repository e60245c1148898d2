package cores

import (
	"testing"
	"time"
)

func TestCoresComeAtOnceAndGoSlowly(t *testing.T) {
	var g governor
	var now reading
	run := func(span time.Duration, cores float64, wanted bool) (last verdict) {
		for range span / checkInterval {
			now = reading{now.at.Add(checkInterval), now.used + time.Duration(cores*float64(checkInterval))}
			if v := g.observe(now, wanted); v != unchanged {
				last = v
			}
		}
		return last
	}
	for i, step := range []struct {
		span   time.Duration
		cores  float64
		wanted bool
		want   verdict
	}{
		{calmSpan, 0.1, false, one},
		{checkInterval, 0.9, false, all},
		{calmSpan - checkInterval, 0.1, false, unchanged},
		{checkInterval, 0.1, true, unchanged},
		{3 * calmSpan, 0.5, false, unchanged},
		{calmSpan, 0.1, false, one},
	} {
		if got := run(step.span, step.cores, step.wanted); got != step.want {
			t.Errorf("step %d: verdict %d, want %d", i, got, step.want)
		}
	}
}
