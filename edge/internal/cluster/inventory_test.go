package cluster

import (
	"fmt"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

func (c *testCluster) awaitRows(want uint64) {
	c.t.Helper()
	c.eventually(fmt.Sprint("the directory has ", want, " rows"), func() bool {
		status, err := c.coordinator.Status(c.ctx, new(api.StatusRequest))
		return err == nil && status.Objects == want
	})
}

func TestALinkOutlastsMoreChangesThanCanBeReported(t *testing.T) {
	c := newCluster(t, 1)
	e := c.edges[0]
	for i := range 10 {
		e.fill(t, fmt.Sprint("a.test/", i), "body")
	}
	c.awaitRows(10)
	link := e.Link.link.Load()

	// No report can be gathered meanwhile, as if the coordinator had stalled.
	e.purges.lease.mu.Lock()
	for id := range uint64(2 * maxHoldings) {
		e.Reports.Inserted(id, 1)
	}
	e.Store.RemoveID(placement.ID("a.test/0"))
	e.Store.RemoveID(placement.ID("a.test/1"))
	e.fill(t, "a.test/new", "body")
	e.purges.lease.mu.Unlock()

	c.awaitRows(9)
	if e.Link.link.Load() != link {
		t.Error("the link began again")
	}
}

func TestEvictionsDuringAnInventoryLeaveNoRows(t *testing.T) {
	const objects = 4 * inventoryChunk
	c := newCluster(t, 0, func(cfg *config.Config) { cfg.Memory = 128 << 20 })
	c.startCut = true
	e := c.add()
	for i := range objects {
		e.fill(t, fmt.Sprint("a.test/", i), "body")
	}
	e.wire.mend()
	c.eventually("the edge has linked", func() bool { return e.Link.link.Load() != nil })
	for i := 100; i < objects; i++ {
		e.Store.RemoveID(placement.ID(fmt.Sprint("a.test/", i)))
	}
	c.await(1)
	c.awaitRows(100)
}
