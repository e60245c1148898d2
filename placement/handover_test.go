package placement

import (
	"testing"
	"time"
)

func TestRollingRestartFillsTheEdgeThatCameBackEmpty(t *testing.T) {
	const pages, objects = 135, 20 // nine tenths of what three edges hold
	ids := []string{"A", "B", "C", "D"}
	p := newPlacer(t, "", Options{WarmUp: time.Minute}, ids...)
	now := time.Duration(0)
	work := func() {
		now += 100 * time.Millisecond
		p.Tick(now)
		for _, o := range p.Orders() {
			for _, id := range o.Objects {
				if o.Drop {
					p.Evicted(o.Edge, id)
				} else if e := p.byID[o.Edge]; e.used < e.Capacity {
					p.Inserted(o.Edge, id, 1)
				}
			}
		}
	}
	for page := uint64(1); page <= pages; page++ {
		p.Link(page, span(page*100, objects)...)
		for _, id := range span(page*100, objects) {
			p.Inserted(p.Place(Request{Object: id, Page: page}).Edge, id, 1)
		}
		p.View(page, 3)
		work()
	}
	for i, id := range ids {
		edges := members(ids...)
		edges[i].Draining = true
		for p.SetEdges(edges); !p.HandedOver(id); {
			work()
		}
		p.SetEdges(append(edges[:i], edges[i+1:]...))
		p.SetEdges(members(ids...))
		if held := p.Stats().Copies; held != pages*objects {
			t.Fatalf("%d of %d objects are left after the restart of %s", held, pages*objects, id)
		}
	}
}
