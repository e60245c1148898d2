package cluster

import (
	"fmt"
	"slices"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
)

const pageObjects = 8

func pageName(i int) string { return fmt.Sprintf("site%d.test/page", i) }

// browse views each page once through the first edge.
func (c *testCluster) browse(pages int) (misses int) {
	for i := range pages {
		misses += c.view(c.edges[0], pageName(i), pageObjects)
	}
	return misses
}

func (c *testCluster) status() *api.StatusResponse {
	c.t.Helper()
	out, err := c.coordinator.Status(c.ctx, &api.StatusRequest{TopPages: 1000})
	c.check(err)
	return out
}

// awaitReports waits until the coordinator has heard of so many requests.
func (c *testCluster) awaitReports(requests int) {
	c.eventually("all requests are reported", func() bool { return c.status().Total.Requests == uint64(requests) })
}

func (e *testEdge) holdsOf(page string) (held int) {
	for i := range pageObjects {
		if e.serves(fmt.Sprintf("%s/%d", page, i)) {
			held++
		}
	}
	return held
}

func TestDrainingEdgeHandsItsPagesOverWhole(t *testing.T) {
	const pages, rounds = 24, 3
	c := newCluster(t, 3)
	for range rounds {
		c.browse(pages)
	}
	c.awaitReports(pages * rounds * pageObjects)
	leaving := c.edges[2]
	if leaving.Store.Stats().Entries == 0 {
		t.Fatal("the edge has nothing to hand over")
	}
	leaving.Drain(c.ctx)
	if leaving.Ready() {
		t.Error("a draining edge is ready")
	}
	leaving.Leave(c.ctx)
	c.edges = c.edges[:2]
	c.await(2)
	for i := range pages {
		if a, b := c.edges[0].holdsOf(pageName(i)), c.edges[1].holdsOf(pageName(i)); max(a, b) != pageObjects {
			t.Errorf("page %d has %d and %d objects on the two edges", i, a, b)
		}
	}
	if out := c.purge(byTag, "t"); len(out.Acknowledged) != 2 || len(out.Unacknowledged)+len(out.Absent) > 0 {
		t.Errorf("an edge that left is still waited for: %v", out)
	}
	if edges := len(c.edges[0].Members.View().Edges); edges != 2 {
		t.Errorf("a peer still sees %d edges", edges)
	}
}

func TestNewEdgeWarmsFromPeersNotTheOrigin(t *testing.T) {
	const pages = 40
	c := newCluster(t, 2, func(cfg *config.Config) { cfg.WarmUp = 0 })
	c.browse(pages)
	c.awaitReports(pages * pageObjects)
	joined := c.add()
	c.await(3)
	misses := 0
	c.eventually("the new edge holds a share of the pages", func() bool {
		misses += c.browse(pages)
		return joined.Store.Stats().Entries >= pages*pageObjects/6
	})
	if misses > 0 {
		t.Errorf("%d requests went to the origin", misses)
	}
}

func TestLargerEdgeIsGivenMore(t *testing.T) {
	c := newCluster(t, 1)
	c.cfg.Memory *= 3
	c.add()
	c.await(2)
	c.eventually("600 pages are placed", func() bool {
		for range 20 {
			c.view(c.edges[0], pageName(int(c.edges[0].Store.Stats().Entries+c.edges[1].Store.Stats().Entries)), 1)
		}
		return c.status().Total.Requests >= 600
	})
	if small, large := c.edges[0].Store.Stats().Entries, c.edges[1].Store.Stats().Entries; large < 3*small/2 {
		t.Errorf("the edge with three times the room holds %d objects to the other's %d", large, small)
	}
}

func TestLaterEdgeTakesAnIDOver(t *testing.T) {
	c := newCluster(t, 2)
	returned := c.start("e2", c.newStore())
	c.await(2)
	if !slices.ContainsFunc(c.status().Edges, func(e *api.EdgeStatus) bool { return e.GossipAddress == returned.GossipAddr() }) {
		t.Errorf("edges = %v", c.status().Edges)
	}
	if v := c.edges[0].Members.View(); len(v.Edges) != 2 || v.Edges[1].GossipAddress != returned.GossipAddr() {
		t.Errorf("a peer sees %v", v.Edges)
	}
}

func TestLearnedPagesSurviveARestartOfTheCoordinator(t *testing.T) {
	c := newCluster(t, 1, durable(t))
	c.browse(5)
	c.awaitReports(5 * pageObjects)
	c.edges[0].Close()
	c.check(c.coordinator.Drain(c.ctx))
	c.startCoordinator()
	if s := c.status(); s.Pages != 5 || s.TopPages[0].Objects != pageObjects {
		t.Errorf("status = %v", s)
	}
}
