package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/wait"
)

// large measures what a capacity plan needs: the cost of each role, and of the work that reaches every edge.
func large(ctx context.Context, s *study) error {
	const edges = 32
	// Together the edges hold the set about three times.
	memory := max(3*s.set.Bytes()/edges, 32<<20)
	s.note("memory of each edge", fmt.Sprintf("%d MiB", memory>>20))
	return s.withCluster(ctx, edges, []string{fmt.Sprint("EDGE_MEMORY=", memory)}, func(c *cluster) error {
		steady, err := c.startTraffic(ctx)
		if err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		if _, err := c.phase(ctx, "costs", 0, func() error { return c.noteCosts(ctx, c.minutes(0.5)) }); err != nil {
			return err
		}
		if err := c.loseCoordinator(ctx, steady, c.minutes(0.5)); err != nil {
			return err
		}
		_, err = c.phase(ctx, "purged", 0, func() error {
			began := time.Now()
			result, err := c.edges[0].admin.Purge(ctx, admin.Purge{URLs: []string{c.set.Pages[0].URL}})
			c.note("a purge took", fmt.Sprintf("%d ms", time.Since(began).Milliseconds()))
			c.checkNone("edges that did not acknowledge it", edges-len(result.Acknowledged))
			return err
		})
		return err
	})
}

// noteCosts watches the nodes' processes for a while.
func (c *cluster) noteCosts(ctx context.Context, span time.Duration) error {
	nodes := slices.Concat(c.coordinators, c.edges)
	before, err := c.metricsOf(ctx, nodes)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := wait.For(ctx, span); err != nil {
		return err
	}
	after, err := c.metricsOf(ctx, nodes)
	if err != nil {
		return err
	}
	note := func(who string, from, to int) {
		var cpu, memory float64
		for i := from; i < to; i++ {
			cpu += after[i]["process_cpu_seconds_total"] - before[i]["process_cpu_seconds_total"]
			memory += after[i]["process_resident_memory_bytes"]
		}
		count := float64(to - from)
		c.note(who, fmt.Sprintf("%s of a core, %.0f MiB", report.Percent(cpu/time.Since(began).Seconds()/count), memory/count/(1<<20)))
	}
	note("the coordinator used", 0, 1)
	note("the mean edge used", 1, len(nodes))
	return nil
}
