package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/freshness"
	"github.com/covey-cdn/covey/internal/lab/report"
)

type writesFlags struct {
	experimentFlags
	rows          []int
	probabilities []float64
	operations    int
}

func newWritesExperiment() *cobra.Command {
	var f writesFlags
	cmd := &cobra.Command{
		Use:   "writes",
		Short: "Update on write, beside discarding (Cache-DB)",
		Long: `Sends random reads and writes over four tables through a real cluster on loopback,
for each size of table and each probability p of updating a copy. Every read is
checked against the writes that ended before it; a stale one fails the command.`,
		Example: `  covey experiment writes --report writes.html
  covey experiment writes --rows 10 --update-probability 0,0.5 --json`,
	}
	f.addTo(cmd, f.run, []int{1, 4, 16, 64})
	return cmd
}

func (f *writesFlags) addTo(cmd *cobra.Command, run func(*cobra.Command) error, rows []int) {
	f.experimentFlags.addTo(cmd, run)
	cmd.Flags().IntSliceVar(&f.rows, "rows", rows, "rows in each table")
	cmd.Flags().Float64SliceVar(&f.probabilities, "update-probability", []float64{0, 0.25, 0.5, 0.75, 1}, "values of update_probability: the `shares` of writes that update a copy")
	cmd.Flags().Lookup("update-probability").DefValue = "[0,0.25,0.5,0.75,1]"
	cmd.Flags().IntVar(&f.operations, "operations", 1000, "reads and writes in each run")
}

func (f *writesFlags) plan() (plan []freshness.Writes, err error) {
	for _, rows := range f.rows {
		for _, p := range f.probabilities {
			switch {
			case rows < 1 || f.operations < 1:
				return nil, usagef("--rows and --operations must be at least 1")
			case !(p >= 0 && p <= 1):
				return nil, usagef("--update-probability must be between 0 and 1, not %v", p)
			}
			plan = append(plan, freshness.Writes{Rows: rows, Probability: p, Operations: f.operations, Seed: f.seed})
		}
	}
	return plan, nil
}

func (f *writesFlags) run(cmd *cobra.Command) error {
	runs, err := runEach(cmd, f.plan, freshness.Writes.Run)
	if err != nil {
		return err
	}
	stale := 0
	for _, run := range runs {
		stale += run.StaleReads
	}
	if stale > 0 {
		err = fmt.Errorf("%s got a version older than a completed write", report.Count(stale, "read"))
	}
	return errors.Join(printRuns(cmd, &f.experimentFlags, runs), f.finish(cmd, freshness.WritesPage(runs)), err)
}

// runEach runs a plan in order, showing its progress, up to the first error.
func runEach[Plan, Run any](cmd *cobra.Command, makePlan func() ([]Plan, error), run func(Plan, context.Context) (Run, error)) (runs []Run, err error) {
	plan, err := makePlan()
	if err != nil {
		return nil, err
	}
	runs = make([]Run, len(plan))
	progress := newProgress(cmd, int64(len(plan)), "runs")
	for i := 0; i < len(plan) && err == nil; i++ {
		runs[i], err = run(plan[i], cmd.Context())
		progress.add(1)
	}
	progress.finish()
	return runs, orInterrupted(cmd, err)
}
