package main

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/experiment/evictions"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

type evictionFlags struct {
	experimentFlags
	pages, logs []string
	log         logFlags
	views       int
}

func newEvictionExperiment() *cobra.Command {
	var f evictionFlags
	cmd := &cobra.Command{
		Use:   "eviction",
		Short: "GTSFD (Nagata and others) and generational eviction (Osawa and others)",
		Long: `Simulates every eviction policy on one cache of 2% to 20% of each page set and log
named, or else of generated pages, and checks the published claims.`,
		Example: `  covey experiment eviction --report eviction.html
  covey experiment eviction --pages pages.jsonl --log access.log`,
	}
	cmd.Flags().StringArrayVar(&f.pages, "pages", nil, "page set `file` to draw views from; may be repeated")
	cmd.Flags().StringArrayVar(&f.logs, "log", nil, "access log `file` to replay in time order; may be repeated")
	f.log.addTo(cmd)
	cmd.Flags().IntVar(&f.views, "views", 10_000, "page views to draw from each page set")
	f.addTo(cmd, f.run)
	return cmd
}

func (f *evictionFlags) run(cmd *cobra.Command) error {
	if f.views < 1 || f.views > maxSimViews {
		return usagef("--views must be between 1 and %d", maxSimViews)
	}
	outcomes, traces, err := f.load(cmd)
	if err != nil {
		return err
	}
	for i := range outcomes {
		o := &outcomes[i]
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s\n", o.Name, o.Description)
		if o.Results, err = sweep(cmd, evictions.Jobs(traces[i])); err != nil {
			return err
		}
		if err := f.printSimulated(cmd, o.Name, o.Results, o.Tables()...); err != nil {
			return err
		}
	}
	return writeReport(cmd, f.report, evictions.Report(outcomes))
}

// load reads every input before the long work begins.
func (f *evictionFlags) load(cmd *cobra.Command) (outcomes []evictions.Outcome, traces []*sim.Trace, err error) {
	add := func(path string, set *pageset.Set, trace *sim.Trace) {
		traces = append(traces, trace)
		outcomes = append(outcomes, evictions.Outcome{
			Name: filepath.Base(path), Description: fmt.Sprintf("%s of %s.", report.Count(trace.Views(), "view"), present.Pages(set)),
			Timed: slices.ContainsFunc(set.Objects, func(o pageset.Object) bool { return o.MS > 0 }),
		})
	}
	if len(f.pages)+len(f.logs) == 0 {
		set, err := generatePages(cmd, f.sampleRecipe())
		if err != nil {
			return nil, nil, err
		}
		add("generated", set, sim.Draw(set, f.views, defaultTheta, f.seed))
	}
	for _, path := range f.pages {
		set, err := loadPages(cmd, path)
		if err != nil {
			return nil, nil, err
		}
		add(path, set, sim.Draw(set, f.views, defaultTheta, f.seed))
	}
	for _, path := range f.logs {
		log, err := readPaths(cmd, []string{path}, f.log, pageset.LoadLog)
		if err != nil {
			return nil, nil, err
		}
		add(path, log.Set, sim.FromLog(log))
	}
	return outcomes, traces, nil
}
