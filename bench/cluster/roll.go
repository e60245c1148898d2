package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"

	"github.com/covey-cdn/covey/internal/wait"
)

func restart(ctx context.Context, s *study) error { return s.roll(ctx, "rolling restart", s.image) }

func upgrade(ctx context.Context, s *study) error {
	if s.oldImage == "" {
		return errors.New("name the image to start from with -old-image")
	}
	return s.roll(ctx, "rolling upgrade", s.oldImage)
}

// roll starts a cluster from one image, and replaces its containers one by one with the study's.
// Unless it surges, each node is gone before its successor starts, and an edge leaves it no disk.
func (s *study) roll(ctx context.Context, name, from string) error {
	return s.withCluster(ctx, 4, []string{"IMAGE=" + from}, func(c *cluster) error {
		steady, err := c.startTraffic(ctx)
		if err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		c.env = append(c.env, "IMAGE="+s.image)
		whole, edges := phase{name: name}, len(c.edges)
		first, order := c.edges, slices.Concat(c.edges, c.coordinators)
		if s.coordinatorFirst {
			order = slices.Concat(c.coordinators, c.edges)
		}
		for _, n := range order {
			step, surge := "coordinator", false
			if i := slices.Index(first, n); i >= 0 {
				step, surge = fmt.Sprint("edge ", i+1), s.surge
			}
			p, err := c.phase(ctx, step, 0, func() error { return c.replace(ctx, n, edges, surge) })
			if err != nil {
				return err
			}
			if p.hitRatio() > steady.hitRatio() {
				steady = p // The caches were still warming, which would hide a dip.
			}
			whole.hits, whole.requests = whole.hits+p.hits, whole.requests+p.requests
		}
		c.checkDip(steady, whole, 1)
		return nil
	})
}

func (c *cluster) replace(ctx context.Context, n *node, edges int, surge bool) error {
	if surge {
		if err := c.scaleTo(ctx, edges+1); err != nil {
			return err
		}
		if err := wait.For(ctx, c.pause); err != nil {
			return err
		}
	}
	if err := n.do(ctx, "stop"); err != nil {
		return err
	}
	c.keepLog(ctx, n)
	if err := n.do(ctx, "rm"); err != nil {
		return err
	}
	if err := c.scaleTo(ctx, edges); err != nil {
		return err
	}
	return wait.For(ctx, c.pause)
}

// keepLog saves what removing a container would lose.
func (c *cluster) keepLog(ctx context.Context, n *node) {
	log, _ := exec.CommandContext(ctx, "docker", "logs", n.container).CombinedOutput() // An aid, not a result.
	c.pastLogs += string(log)
}
