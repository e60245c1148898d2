package evictions

import (
	"testing"

	"github.com/covey-cdn/covey/loadgen/sim"
)

func TestVerdictsFollowTheFigures(t *testing.T) {
	outcome := Outcome{Timed: true}
	for _, job := range Jobs(nil) {
		r := sim.Result{Label: job.Config.Label, Capacity: job.Config.Cache.Unit, ResponseMS: 100, ThroughputMbps: 10}
		r.HitRatio = map[string]float64{"gp2": 0.03, "gp2a": 0.01, "sgr2": -0.01, "gdsf": 0.1}[r.Label]
		if r.Label == "gtsfd" {
			r.ResponseMS = 70
		}
		outcome.Results = append(outcome.Results, r)
	}
	got := map[string]string{}
	for _, row := range outcome.findings().Rows {
		got[row[0]] = row[1] + ", " + row[2]
	}
	for claim, want := range map[string]string{
		"gtsfd: response time 25% lower":       "holds, against lru -30.0%, lfuda -30.0%, gdsf -30.0%",
		"gtsfd: the same hit ratio (within 2)": "does not hold, against lru +0.0, lfuda +0.0, gdsf -10.0",
		"gp2: hit ratio +3":                    "holds, against lru +3.0",
		"gp2a: hit ratio +3.5":                 "weaker, against lru +1.0",
		"sgr2: hit ratio +4":                   "does not hold, against lru -1.0",
	} {
		if got[claim] != want {
			t.Errorf("%s: got %q, want %q", claim, got[claim], want)
		}
	}
	outcome.Timed = false
	if verdict, _ := outcome.judge(claims[0]); verdict != untried {
		t.Errorf("response time was judged without fetch times: %s", verdict)
	}
}
