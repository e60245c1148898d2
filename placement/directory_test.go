package placement

import (
	"slices"
	"testing"
	"time"
)

func TestWhatAnEdgeHoldsUnreportedLeavesNoRoomForPages(t *testing.T) {
	p := newPlacer(t, "", Options{}, "A", "B", "C")
	p.Report("A", Load{Used: p.byID["A"].Capacity, Objects: 1000})
	p.Tick(time.Second)
	for page := uint64(1); page <= 30; page++ {
		if d := p.Place(Request{Object: page, Page: page}); d.Edge == "A" {
			t.Fatalf("page %d is housed on the full edge", page)
		}
	}
}

func TestAnEdgesOwnRowsFollowItsChurn(t *testing.T) {
	p := newPlacer(t, "", Options{}, "A", "B")
	p.Inserted("B", 1, 1)
	for i := range uint64(10_000) {
		p.Inserted("A", i%500, 1)
		p.Evicted("A", (i+400)%500)
	}
	if a := p.byID["A"]; a.holds != 100 || len(a.objects) > 3*a.holds || len(a.held()) != a.holds {
		t.Errorf("the edge has %d rows for %d objects", len(a.objects), a.holds)
	}
	p.Inserted("A", 1, 1)
	p.SetEdges(members("B"))
	if stats := p.Stats(); stats.Copies != 1 || stats.Objects != 1 || !slices.Equal(p.Holders(1), []string{"B"}) {
		t.Errorf("after the loss of an edge the directory has %+v", stats)
	}
}

func TestRendezvousOrderHasEachFormerOwner(t *testing.T) {
	for id := range uint64(200) {
		edges := []Edge{{ID: "A", Capacity: 1}, {ID: "B", Capacity: 5}, {ID: "C", Capacity: 2}}
		for _, i := range RendezvousOrder(id, edges) {
			if owner := Rendezvous(id, edges); owner != i {
				t.Fatalf("%d: edge %d is next in order, but edge %d owns it", id, i, owner)
			}
			edges[i].Draining = true
		}
	}
}

// BenchmarkLosingAnEdge has a million rows on 32 edges.
func BenchmarkLosingAnEdge(b *testing.B) {
	const rows, edges = 1 << 20, 32
	var ids []string
	for i := range edges {
		ids = append(ids, string(rune('A'+i)))
	}
	p := newPlacer(b, "", Options{}, ids...)
	for id := range uint64(rows) {
		p.Inserted(ids[id%edges], mix(id), 1)
	}
	for b.Loop() {
		p.SetEdges(members(ids[1:]...))
		b.StopTimer()
		p.SetEdges(members(ids...))
		for id := uint64(0); id < rows; id += edges {
			p.Inserted(ids[0], mix(id), 1)
		}
		b.StartTimer()
	}
}
