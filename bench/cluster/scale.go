package main

import (
	"context"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/wait"
)

func scale(ctx context.Context, s *study) error {
	return s.withCluster(ctx, 4, nil, func(c *cluster) error {
		steady, err := c.startTraffic(ctx)
		if err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		for _, step := range []struct {
			name string
			take func() error
		}{
			{"4 to 5 edges", func() error { return c.addOneEdge(ctx) }},
			{"5 to 8 edges", func() error { return c.scaleTo(ctx, 8) }},
			{"8 to 4 edges", func() error { return c.scaleTo(ctx, 4) }},
		} {
			p, err := c.phase(ctx, step.name, c.minutes(0.75), step.take)
			if err != nil {
				return err
			}
			c.checkDip(steady, p, 5)
		}
		return nil
	})
}

// addOneEdge counts every byte that moves in the next minute, which is twice
// the warm-up, against the newcomer.
func (c *cluster) addOneEdge(ctx context.Context) error {
	edges := len(c.edges)
	before, err := c.statusWith(ctx, edges)
	if err != nil {
		return err
	}
	if err := c.scaleTo(ctx, edges+1); err != nil {
		return err
	}
	if err := wait.For(ctx, c.minutes(1)); err != nil {
		return err
	}
	after, err := c.statusWith(ctx, edges+1)
	if err != nil {
		return err
	}
	var cached int64
	for _, edge := range before.Edges {
		cached += edge.UsedBytes
	}
	moved := float64(after.Total.MovedBytes-before.Total.MovedBytes) / float64(cached)
	limit := 1.5 / float64(edges+1)
	c.check("cached bytes moved by adding one edge", report.Percent(moved), "at most "+report.Percent(limit), moved <= limit)
	return nil
}
