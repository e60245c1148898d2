package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/placement"
)

const (
	warmViews = 4000
	nextViews = 1500
)

// warmCluster has replayed warmViews, and measured the last nextViews of them.
func warmCluster(t *testing.T, edges int) *cluster {
	t.Parallel()
	config := Config{Edges: edges, Cache: fivePercent, Skip: warmViews - nextViews, PlacementOptions: placement.Options{WarmUp: 10 * time.Second}}
	return replayed(t, Draw(smallSet(), 3*warmViews, 0.8, 1), config, warmViews)
}

func (c *cluster) measure(views int) Result {
	c.resetFigures()
	c.replayMore(views)
	return c.result()
}

func (c *cluster) remove(e *edge) {
	c.edges = slices.DeleteFunc(c.edges, func(other *edge) bool { return other == e })
	c.placer.SetEdges(c.members())
}

func TestAJoiningEdgeIsWarmedByItsPeers(t *testing.T) {
	const edges = 4
	c := warmCluster(t, edges)
	before := c.result()
	if err := c.addEdge(); err != nil {
		t.Fatal(err)
	}
	c.placer.SetEdges(c.members())

	if first := c.measure(100); first.LoadSkew < 1.1 {
		t.Errorf("skew is %.2f at once: the edge did not start gently", first.LoadSkew)
	}
	moved := c.moved
	during := c.measure(nextViews)
	moved += c.moved
	if limit := 1.5 / (edges + 1) * float64(edges*c.capacity); moved == 0 || float64(moved) > limit {
		t.Errorf("%d objects moved, want up to %.0f", moved, limit)
	}
	if after := c.measure(warmViews); during.HitRatio < before.HitRatio-0.02 || after.LoadSkew > 1.2 {
		t.Errorf("hit ratio went from %.3f to %.3f, and skew to %.2f", before.HitRatio, during.HitRatio, after.LoadSkew)
	}
}

func TestADrainedEdgeLeavesItsHotPagesBehind(t *testing.T) {
	c := warmCluster(t, 4)
	members := c.members()
	members[0].Draining = true
	c.placer.SetEdges(members)
	for views := 0; !c.placer.HandedOver(members[0].ID); views++ {
		if c.replayMore(1); views > 10 {
			t.Fatal("the hand-over does not end")
		}
	}
	c.remove(c.edges[0])
	for _, page := range c.trace.listed[:10] {
		for _, o := range page.objects {
			if !c.cached(o) {
				t.Fatalf("page %x lost an object", page.page)
			}
		}
	}
}

func (c *cluster) cached(object int32) bool {
	return slices.ContainsFunc(c.edges, func(e *edge) bool { return e.held.has(object) })
}

func TestADeadEdgeTouchesFewPages(t *testing.T) {
	const edges = 8
	c := warmCluster(t, edges)
	all := c.edges
	for i, dead := range all {
		c.edges = slices.Delete(slices.Clone(all), i, i+1)
		touched := 0
		for _, page := range c.trace.listed {
			if slices.ContainsFunc(page.objects, func(o int32) bool { return dead.held.has(o) && !c.cached(o) }) {
				touched++
			}
		}
		if share := float64(touched) / float64(len(c.trace.listed)); share > 2.5/edges {
			t.Errorf("without %s, %.0f%% of pages lose an object", dead.id, 100*share)
		}
	}
	c.placer.SetEdges(c.members())
	if after := c.measure(nextViews); after.EdgesPerPage > 1.5 {
		t.Errorf("%.2f edges per page afterwards", after.EdgesPerPage)
	}
}
