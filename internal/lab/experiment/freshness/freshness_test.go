package freshness

import (
	"io"
	"testing"
	"time"
)

func TestPublishedRefreshExperiments(t *testing.T) {
	exact, onDemand := Simulate(Scheduled, time.Second, 7), Simulate(OnDemand, time.Second, 7)
	if exact.QualityA < 0.995 || exact.QualityB < 0.72 || exact.Load < 0.98 || exact.Load > 1 {
		t.Errorf("with just enough budget, all of it should be used and almost nothing expire: %+v", exact.figures())
	}
	if onDemand.QualityA > exact.QualityA-0.05 {
		t.Errorf("on demand, copies should lie expired until asked for: %+v", onDemand.figures())
	}
	dear := Simulate(Scheduled, 2*time.Second, 7)
	if dear.QualityA < 0.97 || dear.QualityB > 0.1 {
		t.Errorf("type A should take the whole budget and type B starve: %+v", dear.figures())
	}
	if err := RefreshPage([]VirtualRun{exact, dear}, []ScaleStep{{Edges: 2}}).Write(io.Discard); err != nil {
		t.Error(err)
	}
}

func (r VirtualRun) figures() VirtualRun {
	r.seriesA, r.seriesB = nil, nil
	return r
}

// With one row a table, the four clients' writes often race.
func TestRacingWritesLeaveNoStaleRead(t *testing.T) {
	run, err := Writes{Rows: 1, Probability: 0.8, Operations: 400, Seed: 1}.Run(t.Context())
	if err != nil || run.StaleReads > 0 || run.Reads < 150 {
		t.Errorf("%+v, %v", run, err)
	}
}

func TestTablesAnswerRightlyAndBeatURLs(t *testing.T) {
	var runs []TablesRun
	for _, plan := range []Tables{{ByURL: true}, {Probability: 0}, {Probability: 1}} {
		plan.Rows, plan.WriteRatio, plan.Operations, plan.Seed = 100, 0.3, 150, 1
		run, err := plan.Run(t.Context())
		if err != nil || run.WrongReads > 0 {
			t.Fatalf("%+v, %v", run, err)
		}
		runs = append(runs, run)
	}
	for _, row := range TablesPage(runs).Sections[0].Tables[1].Rows[:2] {
		if row[1] != "holds throughout" {
			t.Errorf("%s: %s in %+v", row[0], row[1], runs)
		}
	}
}
