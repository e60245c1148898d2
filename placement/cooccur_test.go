package placement

import (
	"maps"
	"slices"
	"testing"
	"time"
)

// roomy drives a Placer for edges that never evict.
type roomy struct {
	*Placer
	// idle edges do not carry out orders.
	idle bool
}

func newRoomy(t testing.TB, edges ...string) *roomy {
	return &roomy{Placer: newPlacer(t, "cooccur", Options{}, edges...)}
}

// view returns how many of the objects each edge served.
func (c *roomy) view(page uint64, objects []uint64) map[string]int {
	served := map[string]int{}
	c.Link(page, objects...)
	for i, d := range c.Plan(Request{Page: page}, objects, nil) {
		served[d.Edge]++
		c.Inserted(d.Edge, objects[i], 1)
	}
	c.View(page, 1)
	for _, e := range c.edges {
		c.Report(e.ID, Load{Requests: int64(served[e.ID]), VictimAge: c.now})
	}
	c.pass(10 * time.Millisecond)
	return served
}

func (c *roomy) pass(d time.Duration) {
	c.Tick(c.now + d)
	if c.idle {
		return
	}
	for _, order := range c.Orders() {
		for _, id := range order.Objects {
			if !order.Drop {
				c.Inserted(order.Edge, id, 1)
			}
		}
	}
}

func (c *roomy) home(page uint64) string {
	info, _ := c.Page(page)
	return info.Home
}

func TestAPageLearnedLinkByLinkStaysOnOneEdge(t *testing.T) {
	const page, stylesheet, font = 100, 101, 102
	p := newPlacer(t, "cooccur", Options{}, "A", "B", "C", "D")
	home := p.Place(Request{Object: page, Page: page, Asker: "A"}).Edge
	for _, r := range []Request{{Object: stylesheet, Page: page, Asker: "B"}, {Object: font, Page: stylesheet, Asker: "C"}} {
		if got := p.Place(r).Edge; got != home {
			t.Errorf("%+v went to %s, and its page to %s", r, got, home)
		}
		p.Link(r.Page, r.Object)
	}
	p.Link(page, span(1, 20)...)
	for _, object := range span(1, 20) {
		if got := p.Place(Request{Object: object}).Edge; got != home {
			t.Errorf("object %d, asked for without its page, went to %s, not %s", object, got, home)
		}
	}
}

func TestColdPagesSpreadOutBeforeAnyReport(t *testing.T) {
	p := newPlacer(t, "cooccur", Options{}, "A", "B", "C", "D")
	pages := map[string]int{}
	for _, page := range span(1, 40) {
		objects := span(page*100, 30)
		p.Link(page, objects...)
		pages[p.Plan(Request{Page: page}, objects, nil)[0].Edge]++
	}
	if len(pages) != 4 || slices.Max(slices.Collect(maps.Values(pages))) > 12 {
		t.Errorf("pages by edge: %v", pages)
	}
}

func TestASharedObjectIsServedByItsHolderUntilCopied(t *testing.T) {
	const shared = 7
	c := newRoomy(t, "A", "B")
	first, second := append(span(100, 50), shared), append(span(200, 50), shared)
	c.Inserted("A", shared, 1)
	for i := range 50 {
		c.Inserted("A", first[i], 1)
		c.Inserted("B", second[i], 1)
	}
	c.idle = true
	for range 20 {
		c.view(1, first)
		if served := c.view(2, second); served["A"] != 1 || served["B"] != 50 {
			t.Fatalf("before the copy arrived: %v", served)
		}
	}
	orders := c.Orders()
	if len(orders) != 1 || orders[0].Edge != "B" || orders[0].From != "A" || !slices.Equal(orders[0].Objects, []uint64{shared}) {
		t.Fatalf("orders %+v, want one copy of the shared object", orders)
	}
	c.Inserted("B", shared, 1)
	c.pass(2 * dropDelay)
	if one, two := c.view(1, first), c.view(2, second); one["A"] != 51 || two["B"] != 51 {
		t.Errorf("after the copy: %v and %v", one, two)
	}
}

func TestAPageTooPopularForOneEdgeGetsMore(t *testing.T) {
	c := newRoomy(t, "A", "B", "C", "D")
	load := map[string]int{}
	for view := range 2000 {
		for edge, n := range c.view(1, span(100, 40)) {
			if view >= 1000 {
				load[edge] += n
			}
		}
	}
	if busiest := slices.Max(slices.Collect(maps.Values(load))); float64(busiest) > 1.15*1000*40/4 {
		t.Errorf("requests by edge: %v", load)
	}
}

func TestLoadFollowsCapacity(t *testing.T) {
	c := newRoomy(t)
	c.SetEdges([]Edge{{ID: "small", Capacity: 10_000}, {ID: "large", Capacity: 30_000}})
	load := map[string]int{}
	for view := range uint64(2000) {
		for edge, n := range c.view(view%100+1, span(view%100*100, 20)) {
			load[edge] += n
		}
	}
	if ratio := float64(load["large"]) / float64(load["small"]); ratio < 2.5 || ratio > 3.5 {
		t.Errorf("requests by edge: %v", load)
	}
}

func TestDrainHandsOverWholePagesHottestFirst(t *testing.T) {
	const loose = 9
	c := newRoomy(t, "A")
	for page := uint64(1); page <= 3; page++ {
		for range page {
			c.view(page, span(page*100, 10))
		}
	}
	c.Inserted("A", loose, 1)
	c.SetEdges(append(members("B", "C"), Edge{ID: "A", Capacity: 1000, Draining: true}))

	orders := c.Orders()
	if len(orders) != 3 || c.HandedOver("A") {
		t.Fatalf("orders %+v, handed over: %v", orders, c.HandedOver("A"))
	}
	if got := c.Place(Request{Object: 100, Page: 1}); got != (Decision{Edge: "A", Held: true}) {
		t.Errorf("before its copy arrives, an object is served by %+v", got)
	}
	for i, order := range orders {
		if page := uint64(3 - i); order.Page != page || order.Edge != c.home(page) || !slices.Equal(order.Objects, span(page*100, 10)) {
			t.Errorf("order %d is %+v, want all of page %d", i, order, page)
		}
		for _, id := range order.Objects {
			c.Inserted(order.Edge, id, 1)
		}
	}
	c.pass(time.Millisecond)
	c.pass(time.Millisecond)
	if got := c.Place(Request{Object: loose}); !c.HandedOver("A") || got.Edge == "A" || !got.Held {
		t.Errorf("handed over: %v; the object of no page is served by %+v", c.HandedOver("A"), got)
	}
}

func TestDrainEndsWhenCopiesNeverArrive(t *testing.T) {
	c := newRoomy(t, "A")
	c.view(1, span(100, 10))
	c.idle = true
	c.SetEdges(append(members("B"), Edge{ID: "A", Capacity: 1000, Draining: true}))
	c.pass(copyLife)
	c.pass(copyLife)
	if !c.HandedOver("A") {
		t.Error("still waiting")
	}
}

func TestHomesFollowTheInventoriesAfterARestart(t *testing.T) {
	before := newRoomy(t, "A", "B", "C")
	for view := range uint64(300) {
		before.view(view%30+1, span(view%30*100, 20))
	}
	after := newRoomy(t, "A", "B", "C")
	if err := after.Restore(before.Snapshot()); err != nil {
		t.Fatal(err)
	}
	for id, o := range before.objects {
		after.Inserted(o.holders[0].ID, id, 1)
	}
	for page := uint64(1); page <= 30; page++ {
		after.view(page, before.Objects(page))
		if got, want := after.home(page), before.home(page); got != want {
			t.Errorf("page %d lives on %s, and its objects on %s", page, got, want)
		}
	}
}

func TestNewPagesAvoidAFullEdgeWhileOthersHaveRoom(t *testing.T) {
	c := newRoomy(t, "A", "B", "C")
	c.Inserted("A", 1, 950)
	for _, id := range []string{"B", "C"} { // The full one is the idlest.
		c.Report(id, Load{Requests: 1000})
	}
	c.pass(time.Second)
	for _, page := range span(100, 20) {
		if got := c.Place(Request{Object: page, Page: page}).Edge; got == "A" {
			t.Fatalf("page %d is housed on the full edge", page)
		}
	}
}
