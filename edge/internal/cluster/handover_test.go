package cluster

import (
	"fmt"
	"slices"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/move"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// arrivals is a store's listener that lists what comes in.
type arrivals chan uint64

func (a arrivals) Inserted(id uint64, _ int64) { a <- id }
func (arrivals) Evicted(uint64)                {}
func (arrivals) Outdated(uint64)               {}

func (c *testCluster) addWithDisk() *testEdge {
	s, err := store.Open(store.Config{Memory: int64(c.cfg.Memory), Devices: []store.Device{{Dir: c.t.TempDir(), Bytes: 64 << 20}}})
	c.check(err)
	c.t.Cleanup(func() { s.Close() })
	e := c.start(fmt.Sprint("e", len(c.edges)+1), s)
	c.edges = append(c.edges, e)
	c.await(len(c.edges))
	return e
}

func TestAnEdgeOfAnEarlierReleaseIsHandedObjectsByOrders(t *testing.T) {
	const objects = 100
	c := newCluster(t, 1)
	earlier, leaver := c.edges[0], c.addWithDisk()
	earlier.Members.Gossip.Update(func(m *api.Member) { m.DiskCapacity = nil })
	c.eventually("the edge seems to be of an earlier release", func() bool { return leaver.Members.View().Mixed })
	for i := range objects {
		leaver.fill(t, fmt.Sprint("a.test/", i), "body")
	}
	leaver.Drain(c.ctx)
	if held := earlier.Store.Stats().Entries; held != objects {
		t.Errorf("%d of %d objects were handed over", held, objects)
	}
}

func TestADrainHandsOverTheMostRequestedFirst(t *testing.T) {
	const objects, hotEvery = 3 * move.RoundObjects, 100
	c := newCluster(t, 1)
	leaver := c.addWithDisk()
	s := leaver.Store
	var hot []uint64
	for i := range objects {
		leaver.fill(t, fmt.Sprint("a.test/", i), "body")
	}
	s.Flush() // An empty disk counts the requests only for what it has taken.
	for i := hotEvery - 1; i < objects; i += hotEvery {
		e := s.Load(store.Key{Name: fmt.Sprint("a.test/", i)})
		for range 10 {
			s.Touch(e, 0)
		}
		hot = append(hot, e.ID())
		e.Release()
	}
	s.Flush()
	arrived := make(arrivals, 2*objects)
	c.edges[0].Store.Holdings.SetListener(arrived)
	leaver.Drain(c.ctx)
	if len(arrived) != objects {
		t.Fatalf("%d of %d objects were handed over", len(arrived), objects)
	}
	for range move.RoundObjects {
		id := <-arrived
		hot = slices.DeleteFunc(hot, func(h uint64) bool { return h == id })
	}
	if len(hot) > 0 {
		t.Errorf("%d of the most requested were not in the first round", len(hot))
	}
}
