package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/lab/sizing"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
	"github.com/covey-cdn/covey/placement"
)

const (
	maxSimViews = 50_000_000
	maxSimRuns  = 10_000
)

const capacityUsage = "`unit` that --cache counts: objects or bytes (default: bytes for a size, else objects)"

type simFlags struct {
	pages, then string
	logs        []string
	log         logFlags
	edgeMemory  config.Size
	edgeDisk    config.Size
	views       int
	switchAt    int
	thetas      []float64
	seeds       []uint

	placements, evictions []string
	compare               bool
	edges                 []int
	caches, disks         []string
	capacity, ties        string
	// template has the settings that all runs share.
	template sim.Config
	eviction evictionSettings

	// traffic is that of the logs, once they are read.
	traffic sizing.Traffic

	json   bool
	report string
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Simulate a cluster on a page set or an access log",
		Long: `Replays page views against the placement and eviction code of the live cluster,
without a network. Flags that take a list run every combination, in parallel.`,
		GroupID: groupMeasure,
		Example: `  covey sim --log access.log* --compare
  covey sim --pages pages.jsonl --compare --arrival random --capacity bytes
  covey sim --pages pages.jsonl --compare --arrival random --cache 32MiB --disk 5%
  covey sim --pages pages.jsonl --placement url-hash,cooccur --cache 1%,2%,5%,10% --report sim.html`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(f.logs) > 0 {
				return nil // the rest of a shell's glob
			}
			return cobra.NoArgs(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			f.logs = append(f.logs, args...)
			return f.run(cmd)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.pages, "pages", "", "page set `file` to draw views from; - is standard input")
	flags.StringArrayVar(&f.logs, "log", nil, "access log `file` to replay in time order instead; more files may follow")
	f.log.addTo(cmd)
	f.edgeMemory = 8 * config.GiB
	flags.Var(&f.edgeMemory, "edge-memory", "the most cache that one edge can have, for the verdict on a log")
	f.edgeDisk = 1024 * config.GiB
	flags.Var(&f.edgeDisk, "edge-disk", "the most disk that one edge can have, for the verdict on a log; 0 for none")
	flags.IntVar(&f.views, "views", 20_000, "page views to draw")
	flags.Float64SliceVar(&f.thetas, "theta", []float64{defaultTheta}, "Zipf `exponents` of page popularity; 0 is uniform")
	flags.Lookup("theta").DefValue = fmt.Sprint(defaultTheta)
	flags.UintSliceVar(&f.seeds, "seed", []uint{1}, "seeds of the draw")
	flags.IntSliceVar(&f.edges, "edges", []int{8}, "numbers of edges")
	flags.StringSliceVar(&f.caches, "cache", []string{"5%"}, "each edge's `capacities`: a share of the set, a count or a size")
	flags.StringSliceVar(&f.disks, "disk", nil, "each edge's disk `sizes`, or shares of the set's bytes; --cache is then the memory in front")
	flags.StringVar(&f.capacity, "capacity", "", capacityUsage)
	flags.StringSliceVar(&f.placements, "placement", []string{placement.Default}, "placement `policies`: "+strings.Join(placement.Names(), ", "))
	flags.StringSliceVar(&f.evictions, "eviction", []string{eviction.Default}, "eviction `policies`: "+strings.Join(eviction.Names(), ", "))
	flags.StringVar((*string)(&f.template.Arrival), "arrival", string(sim.Direct),
		"direct: each request reaches the edge that serves it; random: each view reaches any edge, as behind a load balancer")
	flags.BoolVar(&f.compare, "compare", false, "also run the usual set-ups: url-hash, site-hash and replicate, with lru")
	flags.Float64Var(&f.template.PlacementOptions.LoadBound, "load-bound", 1.15, "cooccur: most load on one edge, as a multiple of the mean")
	flags.IntVar(&f.template.PlacementOptions.MinDegree, "min-degree", 1, "cooccur-basic: pages that two objects must share to be partners")
	flags.StringVar(&f.ties, "ties", "first", "cooccur-basic: which edge wins a tie, first or rotate")
	f.eviction.addTo(cmd)
	flags.BoolVar(&f.template.RespectUncacheable, "respect-uncacheable", false, "never store what the set marks as not cacheable")
	flags.IntVar(&f.template.Skip, "skip", 0, "views to replay before the figures start")
	flags.StringVar(&f.then, "then", "", "second page set `file`, which traffic switches to")
	flags.IntVar(&f.switchAt, "switch-at", 0, "views before the switch (default: half of them)")
	flags.BoolVar(&f.json, "json", false, jsonUsage)
	flags.StringVar(&f.report, "report", "", reportUsage)
	return cmd
}

func (f *simFlags) run(cmd *cobra.Command) error {
	if err := f.check(cmd); err != nil {
		return usage(err)
	}
	configs, err := f.configs()
	if err != nil {
		return usage(err)
	}
	if err := checkWritable(f.report); err != nil {
		return err
	}
	description, traces, err := f.load(cmd)
	if err != nil {
		return err
	}
	var jobs []sim.Job
	for _, t := range traces {
		for _, config := range configs {
			config.Seed = t.seed
			jobs = append(jobs, sim.Job{Trace: t.trace, Config: config})
		}
	}
	fmt.Fprintln(cmd.ErrOrStderr(), description)
	results, err := sweep(cmd, jobs)
	if err != nil {
		return err
	}
	switch {
	case f.json:
		err = printLines(cmd.OutOrStdout(), results)
	case len(f.logs) > 0:
		var verdict string
		verdict, err = f.judge(cmd, jobs[0], results)
		description += "\n\n" + verdict
	default:
		err = present.SimTable(results).WriteText(cmd.OutOrStdout())
	}
	return errors.Join(err, writeReport(cmd, f.report, present.SimReport(description, results)))
}

// judge prints the results of a log between their assumptions and a verdict, which it returns.
func (f *simFlags) judge(cmd *cobra.Command, job sim.Job, results []sim.Result) (string, error) {
	out := cmd.OutOrStdout()
	fmt.Fprintf(out, "%s\n\n", present.Assumptions(results))
	if err := present.MarkCovey(present.SimTable(results), results).WriteText(out); err != nil {
		return "", err
	}
	limits := sizing.Edge{Memory: int64(f.edgeMemory), Disk: int64(f.edgeDisk), Rate: config.Default().AutoscaleRate}
	need, err := sizing.Find(cmd.Context(), job, f.traffic, limits)
	if err := orInterrupted(cmd, err); err != nil {
		return "", err
	}
	verdict := present.Verdict(f.traffic, limits, need)
	_, err = fmt.Fprintf(out, "\n%s\n", verdict)
	return verdict, err
}

func (f *simFlags) check(cmd *cobra.Command) error {
	if (f.pages == "") == (len(f.logs) == 0) {
		return errors.New("give either --pages or --log (`covey pages generate` makes a page set)")
	}
	for _, name := range []string{"views", "theta", "then", "switch-at"} {
		if len(f.logs) > 0 && cmd.Flags().Changed(name) {
			return fmt.Errorf("--%s is for --pages: a log has its own views", name)
		}
	}
	for _, name := range []string{"host", "log-field", "edge-memory", "edge-disk"} {
		if f.pages != "" && cmd.Flags().Changed(name) {
			return fmt.Errorf("--%s is for --log, not for a page set", name)
		}
	}
	if !cmd.Flags().Changed("switch-at") {
		f.switchAt = f.views / 2
	} else if f.then == "" {
		return errors.New("--switch-at needs --then")
	}
	runs := 1.0
	for _, n := range []int{len(f.thetas), len(f.seeds), len(f.edges), len(f.caches), max(len(f.disks), 1), len(f.placements), len(f.evictions)} {
		runs *= float64(n)
	}
	switch {
	case f.edgeMemory < config.MiB:
		return errors.New("--edge-memory must be at least 1MiB; a size without a unit is in bytes")
	case f.edgeDisk > 0 && f.edgeDisk < config.MiB:
		return errors.New("--edge-disk must be 0 or at least 1MiB; a size without a unit is in bytes")
	case len(f.disks) > 0 && f.capacity == string(sim.Objects):
		return errors.New("--disk counts bytes, so --capacity cannot be objects")
	case runs == 0:
		return errors.New("a list of values is empty")
	case runs > maxSimRuns:
		return fmt.Errorf("%.0f combinations are more than the limit of %d", runs, maxSimRuns)
	case f.views < 1 || f.views > maxSimViews/(len(f.thetas)*len(f.seeds)):
		return fmt.Errorf("--views must be at least 1, and at most %s over all exponents and seeds", report.Count(maxSimViews, "view"))
	case f.pages != "" && f.template.Skip >= f.views:
		return errors.New("--skip must be less than --views")
	case f.then != "" && (f.switchAt < 1 || f.switchAt >= f.views):
		return errors.New("--switch-at must be at least 1 and less than --views")
	case slices.ContainsFunc(f.thetas, func(theta float64) bool { return !(theta >= 0) || math.IsInf(theta, 0) }):
		return errors.New("--theta must be 0 or more")
	case f.template.PlacementOptions.MinDegree < 1:
		return errors.New("--min-degree must be 1 or more")
	case f.ties != "first" && f.ties != "rotate":
		return fmt.Errorf("unknown --ties %q (choose from first, rotate)", f.ties)
	}
	return nil
}

// simPolicies are the policies of one run.
type simPolicies struct {
	placement, eviction string
	plainDisk           bool
}

func (f *simFlags) policies() (all []simPolicies) {
	for _, p := range f.placements {
		for _, e := range f.evictions {
			all = append(all, simPolicies{placement: p, eviction: e})
		}
	}
	for _, name := range []string{"url-hash", "site-hash", "replicate"} {
		if rival := (simPolicies{name, "lru", len(f.disks) > 0}); f.compare && !slices.Contains(all, rival) {
			all = append(all, rival)
		}
	}
	return all
}

// simTiers are the sizes of one run's edges.
type simTiers struct{ cache, disk sim.CacheSize }

func (f *simFlags) tiers() (all []simTiers, err error) {
	unit, disks := sim.Unit(f.capacity), make([]sim.CacheSize, max(len(f.disks), 1))
	for i, text := range f.disks {
		if disks[i], err = sim.ParseCacheSize(text, sim.Bytes); err != nil {
			return nil, fmt.Errorf("--disk: %w", err)
		}
		unit = cmp.Or(unit, sim.Bytes)
	}
	for _, text := range f.caches {
		cache, err := sim.ParseCacheSize(text, unit)
		if err != nil {
			return nil, err
		}
		if len(all) > 0 && all[0].cache.Unit != cache.Unit {
			return nil, errors.New("--cache mixes objects and bytes; add --capacity bytes")
		}
		for _, disk := range disks {
			all = append(all, simTiers{cache, disk})
		}
	}
	return all, nil
}

// configs returns every combination of the settings of a cluster.
func (f *simFlags) configs() (configs []sim.Config, err error) {
	config := f.template
	if config.EvictionOptions, err = f.eviction.parse(); err != nil {
		return nil, err
	}
	config.PlacementOptions.RotateTies = f.ties == "rotate"
	tiers, err := f.tiers()
	if err != nil {
		return nil, err
	}
	for _, config.Edges = range f.edges {
		for _, t := range tiers {
			config.Cache, config.Disk = t.cache, t.disk
			for _, p := range f.policies() {
				config.Placement, config.Eviction, config.PlainDisk = p.placement, p.eviction, p.plainDisk
				if err := config.Validate(); err != nil {
					return nil, err
				}
				configs = append(configs, config)
			}
		}
	}
	return configs, nil
}

type seededTrace struct {
	trace *sim.Trace
	seed  uint64
}

// load reads the input, and returns a sentence about it and its traces.
func (f *simFlags) load(cmd *cobra.Command) (string, []seededTrace, error) {
	if len(f.logs) > 0 {
		return f.loadLog(cmd)
	}
	set, err := loadPages(cmd, f.pages)
	if err != nil {
		return "", nil, err
	}
	description := fmt.Sprintf("%s of %s", report.Count(f.views, "view"), present.Pages(set))
	then, switchAt := set, f.views
	if f.then != "" {
		if then, err = loadPages(cmd, f.then); err != nil {
			return "", nil, err
		}
		switchAt = f.switchAt
		description += fmt.Sprintf(", switching after %s to %s", report.Count(switchAt, "view"), present.Pages(then))
	}
	var traces []seededTrace
	for _, theta := range f.thetas {
		for _, seed := range f.seeds {
			traces = append(traces, seededTrace{sim.DrawSwitching(set, then, switchAt, f.views, theta, uint64(seed)), uint64(seed)})
		}
	}
	return description + ".", traces, nil
}

func (f *simFlags) loadLog(cmd *cobra.Command) (string, []seededTrace, error) {
	log, err := readPaths(cmd, f.logs, f.log, pageset.LoadLog)
	if err != nil {
		return "", nil, err
	}
	f.traffic = sizing.Measure(log)
	if doubt := f.traffic.Doubt(); doubt != "" {
		cmd.PrintErrln("warning:", doubt)
	}
	trace := sim.FromLog(log)
	var traces []seededTrace
	for _, seed := range f.seeds {
		traces = append(traces, seededTrace{trace, uint64(seed)})
	}
	return fmt.Sprintf("%s in %s of %s.", report.Count(len(log.Requests), "logged request"), report.Count(log.Views, "view"), present.Pages(log.Set)), traces, nil
}

// sweep runs simulations while showing their progress.
func sweep(cmd *cobra.Command, jobs []sim.Job) ([]sim.Result, error) {
	var views int64
	for _, job := range jobs {
		views += int64(job.Trace.Views())
	}
	progress := newProgress(cmd, views, "simulated views")
	defer progress.finish()
	results, err := sim.Sweep(cmd.Context(), jobs, progress.add)
	return results, orInterrupted(cmd, err)
}
