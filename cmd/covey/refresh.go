package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/local/experiment/freshness"
	"github.com/covey-cdn/covey/internal/report"
)

// findingsFlags are the flags that the refresh and writes experiments share.
type findingsFlags struct {
	seed   uint64
	json   bool
	report string
}

func (f *findingsFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().Uint64Var(&f.seed, "seed", 1, "seed of the workload")
	cmd.Flags().BoolVar(&f.json, "json", false, "print one JSON object for each run, not the tables")
	cmd.Flags().StringVar(&f.report, "report", "", "write an HTML page of charts to this file")
}

// finish prints a page's tables, unless JSON was wanted, and writes the report.
func (f *findingsFlags) finish(cmd *cobra.Command, page report.Page) error {
	for i, section := range page.Sections {
		if f.json {
			break
		}
		if i > 0 {
			fmt.Fprintln(cmd.OutOrStdout())
		}
		if err := section.Tables[0].WriteText(cmd.OutOrStdout()); err != nil {
			return err
		}
	}
	return writeReport(cmd, f.report, page)
}

func printRuns[T any](cmd *cobra.Command, wanted bool, runs []T) (err error) {
	for i := 0; wanted && i < len(runs) && err == nil; i++ {
		err = printJSON(cmd.OutOrStdout(), runs[i])
	}
	return err
}

func newRefreshExperiment() *cobra.Command {
	var f findingsFlags
	var step time.Duration
	cmd := &cobra.Command{
		Use:   "refresh",
		Short: "Refresh ahead under a budget, beside refresh on demand",
		Long: `Runs the edge's refresh scheduler in virtual time on the two published workloads.
Then grows a real cluster on loopback from 2 to 6 edges, and measures the
refresh load that its origin sees. That takes six steps.`,
		Example: `  covey experiment refresh --report refresh.html
  covey experiment refresh --step 0`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if step != 0 && step < 5*time.Second {
				return usagef("--step must be 0 or at least 5s")
			}
			if err := checkWritable(f.report); err != nil {
				return err
			}
			runs := freshness.SimulateAll(f.seed)
			steps, err := scaleCluster(cmd, step, f.seed)
			if err != nil {
				return err
			}
			return errors.Join(printRuns(cmd, f.json, runs), printRuns(cmd, f.json, steps), f.finish(cmd, freshness.RefreshPage(runs, steps)))
		},
	}
	f.addTo(cmd)
	cmd.Flags().DurationVar(&step, "step", 10*time.Second, "time at each size of the live cluster; 0 leaves it out")
	return cmd
}

func scaleCluster(cmd *cobra.Command, step time.Duration, seed uint64) (steps []freshness.ScaleStep, err error) {
	if step == 0 {
		return nil, nil
	}
	progress := newProgress(cmd, freshness.ScaleSteps, "cluster sizes")
	defer progress.finish()
	err = freshness.Scale(cmd.Context(), step, seed, func(s freshness.ScaleStep) {
		steps = append(steps, s)
		progress.add(1)
	})
	if cmd.Context().Err() != nil {
		return nil, errInterrupted
	}
	return steps, err
}
