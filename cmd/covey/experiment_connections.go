package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/connections"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

type connectionsFlags struct {
	experimentFlags
	pages string
	pools []int
	views int
}

func newConnectionsExperiment() *cobra.Command {
	var f connectionsFlags
	cmd := &cobra.Command{
		Use:   "connections",
		Short: "Reuse of origin connections against the size of the pool (Osawa and others)",
		Long: `Replays page views through a real edge on loopback, with an origin for each host
name, and counts the connections that the origins accept.`,
		Example: `  covey experiment connections --report connections.html
  covey experiment connections --pages top1k-2024.jsonl --origin-pool 8,32 --json`,
	}
	f.addTo(cmd, f.run)
	cmd.Flags().StringVar(&f.pages, "pages", "", "page set `file` to replay; - is standard input (default: generated pages)")
	cmd.Flags().IntSliceVar(&f.pools, "origin-pool", []int{1, 8, 32, 128, 512}, "values of origin_pool: idle connections kept, across all origins")
	cmd.Flags().IntVar(&f.views, "views", 200, "page views in each run")
	return cmd
}

func (f *connectionsFlags) run(cmd *cobra.Command) error {
	if f.views < 1 || len(f.pools) == 0 || slices.Min(f.pools) < 1 {
		return usagef("--views and --origin-pool must be at least 1")
	}
	set, err := loadOrGenerate(cmd, f.pages, f.sampleRecipe())
	if err != nil {
		return err
	}
	runs, err := f.replay(cmd, set)
	if err := orInterrupted(cmd, err); err != nil {
		return err
	}
	workload := report.Count(f.views, "view") + " of " + present.Pages(set)
	return errors.Join(printRuns(cmd, &f.experimentFlags, runs), f.finish(cmd, connections.Page(workload, runs)))
}

func (f *connectionsFlags) replay(cmd *cobra.Command, set *pageset.Set) (runs []connections.Run, err error) {
	replay, err := connections.Start(set, f.views, defaultTheta, f.seed)
	if err != nil {
		return nil, err
	}
	defer replay.Close()
	kinds := []connections.Traffic{connections.All, connections.Misses}
	progress := newProgress(cmd, int64(len(kinds)*len(f.pools)), "runs")
	defer progress.finish()
	for _, traffic := range kinds {
		for _, pool := range f.pools {
			run, err := replay.Run(cmd.Context(), traffic, pool)
			if err != nil {
				return nil, err
			}
			runs = append(runs, run)
			progress.add(1)
		}
	}
	return runs, nil
}
