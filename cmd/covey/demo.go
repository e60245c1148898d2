package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/demo"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
	"github.com/covey-cdn/covey/placement"
)

const (
	// maxDemoEdges is about what one process has sockets and patience for.
	maxDemoEdges = 64
	// holdRate leaves CPU for a browser.
	holdRate = 10
	// demoSkip of demoViews fill the caches, since any cache misses while it is empty.
	demoViews, demoSkip = 1600, 1200
	// warmingConcurrency keeps the machine busy, where the measured views leave it room.
	warmingConcurrency = 32
)

// demoRecipe has pages a fifth as long as real ones, so that a short run has
// enough views to warm the caches.
var demoRecipe = pageset.Recipe{Categories: 16, Sites: 20, Objects: 20, MaxSize: 32 << 10, Seed: 1}

type demoFlags struct {
	options                        client.Options
	setup                          demo.Setup
	placements                     []string
	pages, cache, capacity, admin  string
	json, hold, autoscale, regions bool
	skip                           int
	// rivalEviction is that of the placements other than Covey's.
	rivalEviction string
}

func newDemoCommand() *cobra.Command {
	f := demoFlags{options: client.Options{Mode: client.Random, Views: demoViews}}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show what Covey saves, on a real cluster on this machine",
		Long: `Starts a coordinator, edges and an origin on loopback, and sends each page view to
a random edge, as a load balancer does. Sharding, replication and Covey get the same
views: first to warm the caches, then to measure.`,
		GroupID: groupRun,
		Example: `  covey demo
  covey demo --hold
  covey demo --autoscale
  covey demo --regions
  covey demo --pages pages.jsonl --protocol h3 --placement round-robin,cooccur --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addReplayFlags(cmd, &f.options)
	flags := cmd.Flags()
	flags.StringVar(&f.pages, "pages", "", "page set `file` to replay; - is standard input (default: generated pages)")
	flags.StringSliceVar(&f.placements, "placement", []string{"url-hash", "replicate", placement.Default}, "placement `policies` to compare: "+strings.Join(placement.Names(), ", "))
	flags.StringVar(&f.setup.Eviction, "eviction", eviction.Default, "eviction `policy` of every edge: "+strings.Join(local.Choices()["eviction"], ", ")+
		"; with neither this nor --placement, Covey's rivals use lru")
	flags.IntVar(&f.skip, "skip", 0, fmt.Sprintf("views to replay before the figures start (default %d, or 0 with --views)", demoSkip))
	flags.IntVar(&f.setup.Edges, "edges", 8, "number of edges")
	flags.StringVar(&f.cache, "cache", "5%", "each edge's `capacity`: a share of the set, a count or a size")
	flags.StringVar(&f.capacity, "capacity", "", capacityUsage+"; bytes with neither --cache nor --mode direct")
	flags.DurationVar(&f.setup.OriginDelay, "delay", 10*time.Millisecond, "how long the origin takes to answer")
	flags.BoolVar(&f.json, "json", false, jsonUsage)
	flags.BoolVar(&f.hold, "hold", false, "keep the last cluster running under traffic, with its dashboard, until Ctrl-C")
	flags.StringVar(&f.admin, "admin", config.Default().Admin, "loopback `address` of the dashboard with --hold")
	flags.BoolVar(&f.autoscale, "autoscale", false, "ramp the load up from --rate and down, and add and drain edges as the coordinator asks, up to --edges")
	for _, other := range []string{"hold", "views", "skip"} {
		cmd.MarkFlagsMutuallyExclusive("autoscale", other)
	}
	flags.BoolVar(&f.regions, "regions", false, fmt.Sprintf("show three regions through a purge, a drain and a crash; --edges is then %d in each, and --views %d", regionEdges, regionViews))
	for _, other := range []string{"autoscale", "placement", "eviction", "cache", "capacity", "skip", "mode"} {
		cmd.MarkFlagsMutuallyExclusive("regions", other)
	}
	return cmd
}

// fillIn chooses the defaults that give way to other flags.
func (f *demoFlags) fillIn(given func(flag string) bool) {
	if f.regions && !given("edges") {
		f.setup.Edges = regionEdges
	}
	if f.regions && !given("views") {
		f.options.Views = regionViews
	} else if !given("skip") && !given("views") {
		f.skip = demoSkip
	}
	if !given("cache") && !given("capacity") && f.options.Mode != client.Direct {
		f.capacity = string(sim.Bytes)
	}
	if f.rivalEviction = f.setup.Eviction; !given("eviction") && !given("placement") {
		f.rivalEviction = "lru"
	}
}

// setupOf leaves page pull to Covey's placement, and to clients that do not find the holders themselves.
func (f *demoFlags) setupOf(name string) demo.Setup {
	setup := f.setup
	if setup.Placement = cmp.Or(name, placement.Default); setup.Placement == placement.Default {
		setup.PagePull = f.options.Mode != client.Direct
	} else {
		setup.Eviction = f.rivalEviction
	}
	return setup
}

func (f *demoFlags) validate() (err error) {
	if f.setup.Cache, err = sim.ParseCacheSize(f.cache, sim.Unit(f.capacity)); err != nil {
		return err
	}
	for _, name := range f.placements {
		if _, err := placement.New(name, placement.Options{}); err != nil {
			return err
		}
	}
	if _, err := eviction.New(f.setup.Eviction, eviction.Options{}); err != nil {
		return err
	}
	switch {
	case eviction.Offline(f.setup.Eviction):
		return fmt.Errorf("eviction %q needs to know the future, so only `covey sim` can run it", f.setup.Eviction)
	case len(f.placements) == 0:
		return errors.New("--placement names no placement")
	case f.setup.Edges < 1 || f.setup.Edges > maxDemoEdges:
		return fmt.Errorf("--edges %d is not between 1 and the limit of %d", f.setup.Edges, maxDemoEdges)
	case f.options.Views < 1 || f.setup.OriginDelay < 0:
		return errors.New("--views must be at least 1, and --delay 0 or more")
	case f.skip < 0 || f.skip >= f.options.Views:
		return errors.New("--skip must be 0 or more, and less than --views")
	}
	options := f.options
	options.Targets = []string{"127.0.0.1:0"} // The real ones do not exist yet.
	return options.Validate()
}

func (f *demoFlags) run(cmd *cobra.Command) error {
	f.fillIn(cmd.Flags().Changed)
	if err := f.validate(); err != nil {
		return usage(err)
	}
	set, err := loadOrGenerate(cmd, f.pages, demoRecipe)
	if err != nil {
		return err
	}
	if f.autoscale {
		return f.runAutoscale(cmd, set)
	}
	if f.regions {
		return f.runRegions(cmd, set)
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "Replaying %s of %s\nover %s against %s on loopback, each with room for %s (%s).\n",
		report.Count(f.options.Views, "view"), present.Pages(set), f.options.Protocol, report.Count(f.setup.Edges, "edge"), f.setup.Cache, f.setup.Cache.Unit)
	if f.options.Mode == client.Random {
		fmt.Fprintln(cmd.ErrOrStderr(), "Each view goes to a random edge, as behind a load balancer.")
	}
	if f.skip > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "The figures leave out the first %s, which warm the caches.\n", report.Count(f.skip, "view"))
	}

	var results []present.Live
	for i, name := range f.placements {
		err := f.onStage(cmd, set, name, func(stage *demo.Stage) error {
			result, err := f.measure(cmd, set, name, stage)
			if err != nil {
				return err
			}
			if results = append(results, result); i < len(f.placements)-1 {
				return nil
			}
			return f.conclude(cmd, set, results, stage)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// onStage calls use with a new cluster, and stops the cluster afterwards.
func (f *demoFlags) onStage(cmd *cobra.Command, set *pageset.Set, placement string, use func(*demo.Stage) error) error {
	log, silence := demoLog(cmd)
	stage, err := demo.Start(cmd.Context(), set, f.setupOf(placement), log)
	if errors.Is(err, context.Canceled) {
		return errInterrupted
	}
	if err != nil {
		return err
	}
	err = use(stage)
	silence()
	return errors.Join(err, stage.Close())
}

// demoLog shows the nodes' errors until silence, which comes before they stop, since they then miss each other.
func demoLog(cmd *cobra.Command) (_ *slog.Logger, silence func()) {
	level := new(slog.LevelVar)
	level.Set(slog.LevelError)
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level})), func() { level.Set(slog.LevelError + 1) }
}

func (f *demoFlags) measure(cmd *cobra.Command, set *pageset.Set, name string, stage *demo.Stage) (present.Live, error) {
	options := f.options
	options.Targets = stage.Targets()
	movedBefore, err := f.warm(cmd, set, options, name, stage)
	var seen client.Result
	if err == nil {
		options.First, options.Views = f.skip, options.Views-f.skip
		seen, err = replay(cmd, set, options, name)
	}
	if err := orInterrupted(cmd, err); err != nil {
		return present.Live{}, err
	}
	moved, err := stage.Moved(cmd.Context())
	if err != nil {
		return present.Live{}, err
	}
	result := present.NewLive(seen, set, options)
	result.Placement, result.Eviction = cmp.Or(name, placement.Default), cmp.Or(f.setupOf(name).Eviction, eviction.Default)
	result.Cache, result.Capacity, result.CacheSize = f.setup.Cache.String(), f.setup.Cache.Unit, f.setup.Cache.Of(set)
	result.Moved = new(float64(moved-movedBefore) / float64(seen.Requests))
	fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s in %.1f s\n", name, report.Count(seen.Requests, "request"), seen.DurationSeconds)
	if f.json {
		err = printJSON(cmd.OutOrStdout(), result)
	}
	return result, err
}

// warm replays the skipped views, and returns how many objects they have moved.
func (f *demoFlags) warm(cmd *cobra.Command, set *pageset.Set, options client.Options, name string, stage *demo.Stage) (moved uint64, err error) {
	if f.skip == 0 {
		return 0, nil
	}
	options.Views, options.Rate, options.Concurrency = f.skip, 0, cmp.Or(options.Concurrency, warmingConcurrency)
	seen, err := replay(cmd, set, options, "warming "+name)
	if err := cmp.Or(err, failedRequests(seen)); err != nil {
		return 0, fmt.Errorf("warming %s: %w", name, err)
	}
	return stage.Moved(cmd.Context())
}

// conclude runs while the last cluster is still up.
func (f *demoFlags) conclude(cmd *cobra.Command, set *pageset.Set, results []present.Live, stage *demo.Stage) error {
	if !f.json {
		if err := present.WriteComparison(cmd.OutOrStdout(), results); err != nil {
			return err
		}
	}
	for _, result := range results {
		if err := failedRequests(result.Result); err != nil {
			return fmt.Errorf("%s: %w", result.Placement, err)
		}
	}
	if !f.hold {
		return nil
	}
	return f.holdOpen(cmd, set, "The "+results[len(results)-1].Placement+" cluster", stage.Cluster, stage.Targets())
}

// holdOpen sends traffic to the targets, and serves a cluster's dashboard, until Ctrl-C.
func (f *demoFlags) holdOpen(cmd *cobra.Command, set *pageset.Set, what string, cluster *local.Cluster, targets []string) error {
	admin, err := cluster.ServeAdmin(f.admin)
	if err != nil && !cmd.Flags().Changed("admin") {
		admin, err = cluster.ServeAdmin("127.0.0.1:0")
	}
	if err != nil {
		return err
	}
	options := f.options
	options.Targets, options.Views, options.Seed, options.Rate = targets, 0, options.Seed+1, cmp.Or(options.Rate, holdRate)
	fmt.Fprintf(cmd.ErrOrStderr(), "\n%s keeps serving %v views a second until Ctrl-C.\nDashboard: http://%s/\nAlso try:  covey status --admin %[3]s\n",
		what, options.Rate, admin)
	held, err := client.Run(cmd.Context(), set, options)
	if err != nil && cmd.Context().Err() == nil {
		return err
	}
	return failedRequests(held)
}
