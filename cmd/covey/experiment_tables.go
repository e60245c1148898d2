package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/freshness"
	"github.com/covey-cdn/covey/internal/lab/report"
)

const maxTableRows = 100_000

type tablesFlags struct {
	writesFlags
	writeRatio float64
}

func newTablesExperiment() *cobra.Command {
	var f tablesFlags
	cmd := &cobra.Command{
		Use:   "tables",
		Short: "Queries answered from tables, beside caching by URL (Cache-DB)",
		Long: `Sends random queries and writes over four tables through a real cluster on loopback,
for each size of table: cached by URL, and held as tables for each probability p of
updating a copy. An answer that differs from the origin's fails the command.`,
		Example: `  covey experiment tables --report tables.html
  covey experiment tables --rows 2500 --write-ratio 0.05 --update-probability 0,1`,
	}
	f.addTo(cmd, f.run, []int{50, 500, 2500, 5000})
	cmd.Flags().Float64Var(&f.writeRatio, "write-ratio", 0.5, "the `share` of operations that are writes")
	return cmd
}

func (f *tablesFlags) plan() (plan []freshness.Tables, err error) {
	sweep, err := f.writesFlags.plan()
	if err == nil && !(f.writeRatio >= 0 && f.writeRatio < 1) {
		err = usagef("--write-ratio must be at least 0 and less than 1, not %v", f.writeRatio)
	}
	for i, w := range sweep {
		if w.Rows > maxTableRows {
			return nil, usagef("--rows can be at most %d, not %d", maxTableRows, w.Rows)
		}
		run := freshness.Tables{ByURL: true, Rows: w.Rows, WriteRatio: f.writeRatio, Operations: w.Operations, Seed: w.Seed}
		if i%len(f.probabilities) == 0 {
			plan = append(plan, run)
		}
		run.ByURL, run.Probability = false, w.Probability
		plan = append(plan, run)
	}
	return plan, err
}

func (f *tablesFlags) run(cmd *cobra.Command) error {
	runs, err := runEach(cmd, f.plan, freshness.Tables.Run)
	if err != nil {
		return err
	}
	wrong := 0
	for _, run := range runs {
		wrong += run.WrongReads
	}
	if wrong > 0 {
		err = fmt.Errorf("%s differed from the origin's answer", report.Count(wrong, "read"))
	}
	return errors.Join(printRuns(cmd, &f.experimentFlags, runs), f.finish(cmd, freshness.TablesPage(runs)), err)
}
