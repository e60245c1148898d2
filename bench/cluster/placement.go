package main

import (
	"context"
	"fmt"
)

func comparePlacements(ctx context.Context, s *study) error {
	const edges = 8
	// Together the edges hold about half of the set, headers and bookkeeping included.
	memory := max(s.set.Bytes()/edges*3/4, 16<<20)
	s.note("memory of each edge", fmt.Sprintf("%d MiB", memory>>20))
	for _, placement := range []string{"round-robin", "url-hash", "cooccur"} {
		variables := []string{"PLACEMENT=" + placement, "MODE=direct", fmt.Sprint("EDGE_MEMORY=", memory)}
		err := s.withCluster(ctx, edges, variables, func(c *cluster) error {
			if _, err := c.startTraffic(ctx); err != nil {
				return err
			}
			c.reportTraffic(placement)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
