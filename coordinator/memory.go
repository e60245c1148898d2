package coordinator

import (
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

// How much of coordinator_memory it takes to be allowed one more row of each table. A copy in the directory takes
// about 160 bytes, a link 170 if its object is in no other page, a page 400, and outlines 128 for each link. So
// full tables take about 85%, and leave the rest to the purge log and to garbage.
const (
	memoryPerCopy        = 400
	memoryPerLink        = 512
	memoryPerPage        = 8 << 10
	memoryPerOutlineLink = 1 << 10
)

func placementOptions(cfg *config.Config) placement.Options {
	const mostPages = 200_000
	return placement.Options{
		MinDegree: cfg.MinDegree, LoadBound: cfg.LoadBound, WarmUp: cfg.WarmUp,
		MaxLinks: min(cfg.MaxLinks, int(cfg.CoordinatorMemory/memoryPerLink)),
		MaxPages: min(mostPages, int(cfg.CoordinatorMemory/memoryPerPage)),
	}
}

// directoryHasRoom needs the lock. What finds no room is sought where it would be placed, and is mostly there.
func (c *Coordinator) directoryHasRoom() bool {
	stats := c.placer.Stats()
	if stats.Copies >= int(c.cfg.CoordinatorMemory/memoryPerCopy) {
		c.directoryFull.Do(func() {
			c.log.Warn("the directory is full, so some cached objects will be fetched again; raise coordinator_memory", "copies", stats.Copies)
		})
		return false
	}
	return c.cfg.MaxDirectory == 0 || stats.Objects < c.cfg.MaxDirectory
}
