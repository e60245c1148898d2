package cluster

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

func TestTransferCarriesEntriesOfAnySizeAndNeverMakesThemYounger(t *testing.T) {
	c := newCluster(t, 2, func(cfg *config.Config) { cfg.Memory = 64 << 20 })
	from, to := c.edges[0], c.edges[1]
	ids, bodies := []uint64{placement.ID("a.test/not held")}, map[string]string{}
	for i, size := range []int{0, 1, transfer.ChunkSize - 200, 150, transfer.ChunkSize, 5 << 20, 7} {
		name := fmt.Sprint("a.test/", i)
		bodies[name] = strings.Repeat(name, size/len(name)+1)[:size]
		from.fill(t, name, bodies[name])
		ids = append(ids, placement.ID(name))
	}
	for maxBytes, want := range map[int64]int{0: 7, 1 << 20: 6, 1: 2} {
		arrived := 0
		c.check(to.Transfers.Fetch(c.ctx, "e1", ids, maxBytes, func(e *store.Entry) {
			arrived++
			if original := from.Store.Variants(e.Name, nil)[0]; string(e.Body) != bodies[e.Name] || e.FetchBegan > original.FetchBegan {
				t.Errorf("%s has %d bytes, and is younger by %v", e.Name, len(e.Body), e.FetchBegan.Sub(original.FetchBegan))
			}
		}))
		if arrived != want {
			t.Errorf("%d entries arrived within %d bytes, want %d", arrived, maxBytes, want)
		}
	}
	if held := to.Store.Stats().Reserved; held != to.reserved {
		t.Errorf("%d bytes stay reserved", held-to.reserved)
	}
}

func TestPurgedObjectDoesNotComeBackFromAPeerThatMissedThePurge(t *testing.T) {
	c := newCluster(t, 1)
	behind := c.edges[0]
	c.fillAll("a.test/1")
	c.cutOff(behind)
	c.record("a.test/1")
	fresh := c.add()
	c.await(1)
	c.eventually("it knows the peer", func() bool { return len(fresh.Members.View().Edges) == 2 })
	err := fresh.Transfers.Fetch(c.ctx, "e1", []uint64{placement.ID("a.test/1")}, 0, func(*store.Entry) { t.Error("the purged object came") })
	if status.Code(err) != codes.FailedPrecondition {
		t.Errorf("error = %v", err)
	}
}
