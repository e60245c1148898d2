package main

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/freshness"
)

func newRefreshExperiment() *cobra.Command {
	var f experimentFlags
	var step time.Duration
	cmd := &cobra.Command{
		Use:   "refresh",
		Short: "Refresh ahead under a budget, beside refresh on demand",
		Long: `Runs the edge's refresh scheduler in virtual time on the two published workloads.
Then grows a real cluster on loopback from 2 to 6 edges, and measures the
refresh load that its origin sees. That takes six steps.`,
		Example: `  covey experiment refresh --report refresh.html
  covey experiment refresh --step 0`,
	}
	f.addTo(cmd, func(cmd *cobra.Command) error {
		if step != 0 && step < 5*time.Second {
			return usagef("--step must be 0 or at least 5s")
		}
		runs := freshness.SimulateAll(f.seed)
		steps, err := scaleCluster(cmd, step, f.seed)
		if err != nil {
			return err
		}
		return errors.Join(printRuns(cmd, &f, runs), printRuns(cmd, &f, steps), f.finish(cmd, freshness.RefreshPage(runs, steps)))
	})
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
	return steps, orInterrupted(cmd, err)
}
