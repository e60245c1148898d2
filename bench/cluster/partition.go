package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

func partition(ctx context.Context, s *study) error {
	return s.withCluster(ctx, 4, nil, func(c *cluster) error {
		if _, err := c.startTraffic(ctx); err != nil {
			return err
		}
		defer c.reportTraffic("Load")
		return c.partitionAndPurge(ctx)
	})
}

// partitionAndPurge cuts off all but two edges for two minutes, and purges halfway.
func (c *cluster) partitionAndPurge(ctx context.Context) error {
	near, far := c.edges[:2], c.edges[2:]
	if _, err := c.phase(ctx, "partitioned", c.minutes(1), func() error {
		return cutOff(ctx, far, slices.Concat(c.coordinators, near))
	}); err != nil {
		return err
	}
	purged := time.Now()
	if _, err := c.phase(ctx, "partitioned, after a purge", c.minutes(1), func() error {
		_, err := c.purgeHotPages(ctx, near[0])
		return err
	}); err != nil {
		return err
	}
	return c.healAndCheckPurge(ctx, far, purged)
}

// healAndCheckPurge checks that a purge which some edges missed holds
// everywhere once they are back.
func (c *cluster) healAndCheckPurge(ctx context.Context, cutOff []*node, purged time.Time) error {
	// Without old copies on the far side, the last check would prove nothing.
	old, err := c.oldDocuments(ctx, cutOff, purged)
	if err != nil {
		return err
	}
	c.check("purged documents served while cut off", fmt.Sprint(old), "some, as a control", old > 0)

	_, err = c.phase(ctx, "healed", c.minutes(0.5), func() error {
		began := time.Now()
		if err := c.heal(ctx); err != nil {
			return err
		}
		if err := c.settle(ctx); err != nil {
			return err
		}
		c.note("every edge ready after the network healed", seconds(time.Since(began)))
		old, err := c.oldDocuments(ctx, c.edges, purged)
		c.checkNone("purged documents served then", old)
		return err
	})
	return err
}
