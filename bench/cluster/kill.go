package main

import (
	"context"
	"fmt"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
)

func killEdge(ctx context.Context, s *study) error {
	const edges = 8
	for _, placement := range []string{"cooccur", "url-hash"} {
		err := s.withCluster(ctx, edges, []string{"PLACEMENT=" + placement}, func(c *cluster) error {
			harmed, err := c.pagesHarmedByKill(ctx, placement)
			if err != nil {
				return err
			}
			what := placement + ": pages that lost a cached object"
			if limit := 2.5 / edges; placement == "cooccur" {
				c.check(what, report.Percent(harmed), "at most "+report.Percent(limit), harmed <= limit)
			} else {
				c.note(what, report.Percent(harmed))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// pagesHarmedByKill kills the last edge while clients use the others.
func (c *cluster) pagesHarmedByKill(ctx context.Context, title string) (share float64, err error) {
	survivors, victim := c.edges[:len(c.edges)-1], c.edges[len(c.edges)-1]
	c.target(survivors)
	if _, err := c.startTraffic(ctx); err != nil {
		return 0, err
	}
	defer c.reportTraffic(title)

	// An object is lost if its copy from before this time is gone, even if the
	// load has fetched it again since.
	mark := time.Now()
	var before, after [][]bool
	census := func(into *[][]bool) func() error {
		return func() (err error) {
			*into, err = c.census(ctx, survivors[0], mark)
			return err
		}
	}
	if _, err := c.phase(ctx, "census", 0, census(&before)); err != nil {
		return 0, err
	}
	if _, err := c.phase(ctx, "edge killed", c.minutes(0.25), func() error { return victim.do(ctx, "kill") }); err != nil {
		return 0, err
	}
	if _, err := c.phase(ctx, "second census", 0, census(&after)); err != nil {
		return 0, err
	}
	return harmedShare(before, after), nil
}

// harmedShare is the share of pages with anything cached that lost any of it.
func harmedShare(before, after [][]bool) float64 {
	var cached, harmed float64
	for p := range before {
		var held, lost bool
		for i := range before[p] {
			held = held || before[p][i]
			lost = lost || before[p][i] && !after[p][i]
		}
		if held {
			cached++
		}
		if lost {
			harmed++
		}
	}
	return harmed / cached
}

func killCoordinator(ctx context.Context, s *study) error {
	return s.withCluster(ctx, 4, nil, func(c *cluster) error {
		steady, err := c.startTraffic(ctx)
		if err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		return c.loseCoordinator(ctx, steady, c.outage)
	})
}

// loseCoordinator kills the only coordinator, and starts it again after a while.
func (c *cluster) loseCoordinator(ctx context.Context, steady phase, length time.Duration) error {
	coordinator := c.coordinators[0]
	outage, err := c.phase(ctx, "no coordinator", length, func() error { return coordinator.do(ctx, "kill") })
	if err != nil {
		return err
	}
	c.checkDip(steady, outage, 2)
	_, err = c.phase(ctx, "coordinator back", c.minutes(0.5), func() error {
		began := time.Now()
		if err := coordinator.do(ctx, "start"); err != nil {
			return err
		}
		started := time.Since(began)
		// An edge is ready once the coordinator has its whole inventory.
		if err := c.settle(ctx); err != nil {
			return err
		}
		c.checkWithin("placement back after the coordinator's start", time.Since(began), 10*time.Second)
		c.note("of which `docker start` took", seconds(started))
		status, err := c.statusWith(ctx, len(c.edges))
		c.note("known to the coordinator then", fmt.Sprintf("%d pages, %d objects", status.Pages, status.Objects))
		return err
	})
	return err
}
