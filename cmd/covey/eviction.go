package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/local/experiment/evictions"
	"github.com/covey-cdn/covey/internal/local/present"
	"github.com/covey-cdn/covey/internal/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// evictionSettings are an edge's flags for its eviction policy, for sim.
type evictionSettings struct {
	options eviction.Options
	weights []float64
}

func (s *evictionSettings) addTo(cmd *cobra.Command) {
	flags, defaults := cmd.Flags(), config.Default()
	flags.Float64SliceVar(&s.weights, "gtsfd-weights", defaults.GTSFDWeights, "gtsfd: weights of size, request count and fetch cost")
	flags.Lookup("gtsfd-weights").DefValue = "1,1,1"
	flags.BoolVar(&s.options.GTSFDAgeing, "gtsfd-ageing", defaults.GTSFDAgeing, "gtsfd: forget old popularity")
	flags.Float64Var(&s.options.GenerationSplit, "generation-split", defaults.GenerationSplit, "gp2, gp2a, sgr2: the old generation's share")
	flags.Float64Var(&s.options.GenerationHistory, "generation-history", defaults.GenerationHistory, "gp2a: evicted keys remembered for each entry")
}

// parse refuses zeros, which a policy would take for its defaults.
func (s *evictionSettings) parse() (eviction.Options, error) {
	options := s.options
	switch {
	case len(s.weights) != len(options.GTSFDWeights) || slices.Max(s.weights) == 0:
		return options, errors.New("--gtsfd-weights needs three weights, not all 0, such as 5,1,1")
	case options.GenerationSplit == 0 || options.GenerationHistory == 0:
		return options, errors.New("--generation-split and --generation-history must be more than 0")
	}
	copy(options.GTSFDWeights[:], s.weights)
	return options, nil
}

type evictionFlags struct {
	pages, logs []string
	views       int
	seed        uint64
	json        bool
	report      string
}

func newEvictionExperiment() *cobra.Command {
	var f evictionFlags
	cmd := &cobra.Command{
		Use:   "eviction [PAGESET...]",
		Short: "GTSFD (Nagata and others) and generational eviction (Osawa and others)",
		Long: `Simulates every eviction policy on one cache of 2% to 20% of each page set and log
named, or else of generated pages, and checks the published claims.`,
		Example: `  covey experiment eviction --report eviction.html
  covey experiment eviction pages.jsonl --log access.log`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			f.pages = append(f.pages, paths...)
			return f.run(cmd)
		},
	}
	cmd.Flags().StringArrayVar(&f.pages, "pages", nil, "page set to run on, like an argument")
	cmd.Flags().StringArrayVar(&f.logs, "log", nil, "access log to run on; may be repeated")
	cmd.Flags().IntVar(&f.views, "views", 10_000, "page views to draw from each page set")
	cmd.Flags().Uint64Var(&f.seed, "seed", 1, "seed of the generated pages and of the draw")
	cmd.Flags().BoolVar(&f.json, "json", false, "print one JSON object for each run, not the findings")
	cmd.Flags().StringVar(&f.report, "report", "", "write an HTML page of charts to this file")
	return cmd
}

func (f *evictionFlags) run(cmd *cobra.Command) error {
	if f.views < 1 || f.views > maxSimViews {
		return usagef("--views must be between 1 and %d", maxSimViews)
	}
	if err := checkWritable(f.report); err != nil {
		return err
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
		if err := f.print(cmd, *o); err != nil {
			return err
		}
	}
	return writeReport(cmd, f.report, evictions.Report(outcomes))
}

// load reads every input before the long work begins.
func (f *evictionFlags) load(cmd *cobra.Command) (outcomes []evictions.Outcome, traces []*sim.Trace, err error) {
	const theta = 0.8
	add := func(path string, set *pageset.Set, trace *sim.Trace) {
		traces = append(traces, trace)
		outcomes = append(outcomes, evictions.Outcome{
			Name: filepath.Base(path), Description: fmt.Sprintf("%s of %s.", report.Count(trace.Views(), "view"), present.Pages(set)),
			Timed: slices.ContainsFunc(set.Objects, func(o pageset.Object) bool { return o.MS > 0 }),
		})
	}
	if len(f.pages)+len(f.logs) == 0 {
		set, err := pageset.Generate(pageset.Recipe{Categories: 16, Sites: 40, Seed: f.seed})
		if err != nil {
			return nil, nil, err
		}
		add("generated", set, sim.Draw(set, f.views, theta, f.seed))
	}
	for _, path := range f.pages {
		set, err := loadPages(cmd, path)
		if err != nil {
			return nil, nil, err
		}
		add(path, set, sim.Draw(set, f.views, theta, f.seed))
	}
	for _, path := range f.logs {
		source, err := pageSource(cmd, []string{path}, nil)
		if err != nil {
			return nil, nil, err
		}
		log, err := interruptible(cmd, func() (*pageset.Log, error) { return pageset.LoadLog(source) })
		if err != nil {
			return nil, nil, err
		}
		add(path, log.Set, sim.FromLog(log))
	}
	return outcomes, traces, nil
}

func (f *evictionFlags) print(cmd *cobra.Command, o evictions.Outcome) (err error) {
	out := cmd.OutOrStdout()
	if f.json {
		for _, r := range o.Results {
			err = errors.Join(err, printJSON(out, struct {
				Pages string `json:"pages"`
				sim.Result
			}{o.Name, r}))
		}
		return err
	}
	for _, table := range o.Tables() {
		err = errors.Join(err, table.WriteText(out))
		fmt.Fprintln(out)
	}
	return err
}
