package evictions

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// rivals are what GTSFD was published against.
var rivals = []string{"lru", "lfuda", "gdsf"}

// The verdicts.
const (
	holds   = "holds"
	weaker  = "weaker"
	fails   = "does not hold"
	untried = "needs fetch times"
)

// claim says how a policy differs from each of some others.
type claim struct {
	text   string
	policy string
	others []string
	unit   sim.Unit
	measure
	// relative says that differences are in percent, not in points.
	relative bool
	verdict  func(difference float64) string
}

// about holds from three quarters of a published difference on.
func about(published float64) func(float64) string {
	return func(difference float64) string {
		switch share := difference / published; {
		case share >= 0.75:
			return holds
		case share > 0:
			return weaker
		}
		return fails
	}
}

func when(test func(difference float64) bool) func(float64) string {
	return func(difference float64) string {
		if test(difference) {
			return holds
		}
		return fails
	}
}

var claims = []claim{
	{"gtsfd: response time 25% lower", "gtsfd", rivals, sim.Bytes, response, true, about(-25)},
	{"gtsfd: throughput 20% higher", "gtsfd", rivals, sim.Bytes, throughput, true, about(20)},
	{"gtsfd: the same hit ratio (within 2)", "gtsfd", rivals, sim.Bytes, hits, false, when(func(d float64) bool { return math.Abs(d) <= 2 })},
	{"gtsfd: the lowest byte hit ratio", "gtsfd", rivals, sim.Bytes, byteHits, false, when(func(d float64) bool { return d < 0 })},
	{"gtsfd: weighting size gains bytes", gtsfdBySize, []string{"gtsfd"}, sim.Bytes, byteHits, false, when(func(d float64) bool { return d > 0 })},
	{"gp2: hit ratio +3", "gp2", []string{"lru"}, sim.Objects, hits, false, about(3)},
	{"gp2a: hit ratio +3.5", "gp2a", []string{"lru"}, sim.Objects, hits, false, about(3.5)},
	{"sgr2: hit ratio +4", "sgr2", []string{"lru"}, sim.Bytes, hits, false, about(4)},
	{"sgr2: byte hit ratio +2", "sgr2", []string{"lru"}, sim.Bytes, byteHits, false, about(2)},
}

func (o Outcome) findings() report.Table {
	table := report.Table{
		Title:  fmt.Sprintf("Published claims, on the mean over caches of %v%% to %v%%", percents[0], slices.Max(percents)),
		Header: []string{"claim", "verdict", "measured"},
	}
	for _, c := range claims {
		verdict, evidence := o.judge(c)
		table.Rows = append(table.Rows, []string{c.text, verdict, evidence})
	}
	return table
}

// judge returns the worst of the verdicts against each other policy.
func (o Outcome) judge(c claim) (verdict, evidence string) {
	if !slices.ContainsFunc(o.measures(), func(m measure) bool { return m.name == c.name }) {
		return untried, ""
	}
	order := []string{holds, weaker, fails}
	var worst int
	var parts []string
	ours := o.curve(c.unit, c.policy)
	for _, other := range c.others {
		var mean float64
		for i, theirs := range o.curve(c.unit, other) {
			difference := c.of(ours[i]) - c.of(theirs)
			if c.relative && difference != 0 {
				difference *= 100 / c.of(theirs)
			}
			mean += difference / float64(len(ours))
		}
		worst = max(worst, slices.Index(order, c.verdict(mean)))
		part := fmt.Sprintf("%s %+.1f", other, mean)
		if c.relative {
			part += "%"
		}
		parts = append(parts, part)
	}
	return order[worst], "against " + strings.Join(parts, ", ")
}
