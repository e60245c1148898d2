package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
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
	link := e.link.Load()

	// No report can be gathered meanwhile, as if the coordinator had stalled.
	link.questions.mu.Lock()
	for id := range uint64(2 * maxHoldings) {
		e.reports.Inserted(id, 1)
	}
	e.Store.RemoveID(placement.ID("a.test/0"))
	e.Store.RemoveID(placement.ID("a.test/1"))
	e.fill(t, "a.test/new", "body")
	link.questions.mu.Unlock()

	c.awaitRows(9)
	if e.link.Load() != link {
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
	c.eventually("the edge has linked", func() bool { return e.link.Load() != nil })
	for i := 100; i < objects; i++ {
		e.Store.RemoveID(placement.ID(fmt.Sprint("a.test/", i)))
	}
	c.await(1)
	c.awaitRows(100)
}

func TestCreditLastsWhileQuestionsPay(t *testing.T) {
	var c credit
	now := store.Now()
	asked := func(tries, findEvery int) (n int) {
		for range tries {
			if c.spend(now) {
				if n++; findEvery > 0 && n%findEvery == 0 {
					c.earn()
				}
			}
		}
		return n
	}
	got := []int{asked(10_000, findCredit/2), asked(10_000, 0), asked(10_000, 0)}
	now = now.Add(time.Minute)
	got = append(got, asked(10_000, 1))
	if got[1] > mostCredit+1 || !slices.Equal(slices.Delete(slices.Clone(got), 1, 2), []int{10_000, 0, 10_000}) {
		t.Errorf("asked %v times, want all while it pays, then at most %d, then none, and all once a sample has paid", got, mostCredit+1)
	}
}
