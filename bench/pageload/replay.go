package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/bench/internal/stats"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/origin"
)

// modes returns the ways in which covey load can use a system. A client that goes straight to the holders has no
// use for page pull, and nginx has no plans to give it.
func (s system) modes() []client.Mode {
	if s.isCovey() && !s.pagePull {
		return []client.Mode{client.Entry, client.Direct}
	}
	return []client.Mode{client.Entry}
}

// eachReplay performs a scene for each system and mode, with the synthetic origin that covey load verifies.
func (b *bench) eachReplay(ctx context.Context, state string, scene func(*stage, client.Mode) error) error {
	for _, sys := range b.chosenSystems() {
		if strings.HasPrefix(sys.name, "placement-pull") && slices.Contains(b.systems, "covey") {
			continue // They differ in hints and prefetch, which need documents that name their objects.
		}
		for _, mode := range sys.modes() {
			if err := b.perform(ctx, sys, origin.New(b.set, origin.Options{RespectUncacheable: true}), func(s *stage) error {
				if state == "warm" {
					if _, err := s.runClient(client.Options{Mode: mode, Views: b.warmViews, Seed: b.seed + 1}); err != nil {
						return err
					}
				}
				return scene(s, mode)
			}); err != nil {
				return fmt.Errorf("%s, %s mode: %w", sys.name, mode, err)
			}
		}
	}
	return nil
}

func (s *stage) runClient(options client.Options) (client.Result, error) {
	options.Targets, options.Theta = s.targets, s.theta
	result, err := client.Run(s.life, s.set, options)
	if err == nil && result.Errors > 0 {
		err = fmt.Errorf("%d requests failed, the first with: %s", result.Errors, result.FirstError)
	}
	return result, err
}

func (b *bench) replay(ctx context.Context, table *report.Table) error {
	withCostColumns(table, fmt.Sprintf("covey load, %d views at %g a second, in ms", b.views, b.rate),
		"caches", "system", "mode", "page p50", "page p95", "hit ratio")
	for _, state := range b.states {
		if err := b.eachReplay(ctx, state, func(s *stage, mode client.Mode) error {
			if err := s.beginMeasuring(); err != nil {
				return err
			}
			r, err := s.runClient(client.Options{Mode: mode, Views: b.views, Seed: b.seed, Rate: b.rate})
			if err != nil {
				return err
			}
			costs, err := s.costs(b.views)
			if err == nil {
				row := []string{state, s.name, string(mode), stats.Milliseconds(r.PageMSP50), stats.Milliseconds(r.PageMSP95), report.Percent(r.HitRatio)}
				addRow(table, append(row, costs...)...)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// slowOneEdge leaves every other link without delay, so that a view which takes as long as the slow edge's round
// trip has waited for it. The same count with no edge slowed shows how many the busy machine alone accounts for.
func (b *bench) slowOneEdge(ctx context.Context, table *report.Table) error {
	table.Title = fmt.Sprintf("Views of %d that take %v or more, with warm caches", b.views, b.slowBy)
	table.Header = []string{"system", "mode", "no edge slowed", "one edge slowed"}
	return b.eachReplay(ctx, "warm", func(s *stage, mode client.Mode) error {
		row := []string{s.name, string(mode)}
		for i, slowed := range []bool{false, true} {
			if err := s.settle(ctx); err != nil {
				return err
			}
			s.slowed.Store(slowed)
			share, err := s.shareOfSlowViews(mode, b.seed+uint64(100*(i+1)))
			if err != nil {
				return err
			}
			row = append(row, report.Percent(share))
		}
		addRow(table, row...)
		return nil
	})
}

// shareOfSlowViews runs clients that each make one view after another, and so can time them.
func (s *stage) shareOfSlowViews(mode client.Mode, seed uint64) (float64, error) {
	const clients = 4
	var slow, timed atomic.Int64
	var group errgroup.Group
	for n := range uint64(clients) {
		group.Go(func() error {
			var views int
			var last time.Time
			// A client's first view through each edge also opens connections, and is not counted.
			_, err := s.runClient(client.Options{Mode: mode, Views: s.edges + (s.views+clients-1)/clients, Seed: seed + n, Concurrency: 1, OnView: func() {
				if views++; views > s.edges {
					if timed.Add(1); time.Since(last) >= s.slowBy {
						slow.Add(1)
					}
				}
				last = time.Now()
			}})
			return err
		})
	}
	err := group.Wait()
	return float64(slow.Load()) / float64(timed.Load()), err
}
