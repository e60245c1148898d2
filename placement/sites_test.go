package placement

import (
	"testing"
	"time"
)

func TestASteeredSiteIsHousedAsOneIfItFits(t *testing.T) {
	const site, pages = 7, 4
	for name, test := range map[string]struct {
		steered    bool
		otherViews int
		together   bool
	}{
		"steered":             {steered: true, otherViews: 40, together: true},
		"not steered":         {otherViews: 40},
		"most of the traffic": {steered: true},
	} {
		c := newRoomy(t, "A", "B", "C", "D")
		for page := range uint64(pages) {
			for _, object := range span(100*(page+1), 10) {
				c.Inserted(c.edges[page].ID, object, 1)
			}
			c.view(page+1, span(100*(page+1), 10))
		}
		for range 50 {
			for other := range uint64(test.otherViews) {
				c.view(50+other, span(10_000+100*other, 10))
			}
			for _, page := range span(1, pages) {
				c.Place(Request{Object: page, Page: page, Site: site, Steered: test.steered})
				c.view(page, span(100*page, 10))
			}
		}
		homes := map[string]bool{}
		for _, page := range span(1, pages) {
			homes[c.home(page)] = true
		}
		if together := len(homes) == 1; together != test.together {
			t.Errorf("%s: the site's pages live on %v", name, homes)
		}
	}
}

func TestBytesAreLoadWhereVisitorsAreSteered(t *testing.T) {
	const page, object = 1, 2
	loadOfAView := func(size int64, steered bool) float64 {
		c := newRoomy(t, "A")
		c.Link(page, object)
		c.Inserted("A", object, size)
		c.Place(Request{Object: page, Page: page, Site: 7, Steered: steered})
		c.View(page, 1)
		before := c.load(c.edges[0])
		c.View(page, 1)
		return c.load(c.edges[0]) - before
	}
	if load := loadOfAView(1<<20, false); load != 0 {
		t.Errorf("a view that is not steered adds %v to the reported load", load)
	}
	if small, large := loadOfAView(1<<10, true), loadOfAView(1<<20, true); large < 10 || large < 100*small {
		t.Errorf("a view of a KiB adds %v, and one of a MiB %v", small, large)
	}
	if huge, most := loadOfAView(1<<32, true), loadOfAView(mostSent, true); huge != most {
		t.Errorf("a view of a long video adds %v, want %v", huge, most)
	}
}

func TestOnlySmallObjectsOfASteeredPageOverflow(t *testing.T) {
	const page, small, large, unseen = 1, 2, 3, 4
	for _, steered := range []bool{false, true} {
		c := newRoomy(t, "A", "B")
		c.Link(page, small, large, unseen)
		c.Inserted("A", 99, 10)
		for object, size := range map[uint64]int64{small: 5, large: 100} {
			c.Inserted("A", object, size)
			c.Evicted("A", object)
		}
		c.pass(time.Second)
		c.Place(Request{Object: page, Page: page, Site: 7, Asker: "A", Steered: steered})
		pg := c.pages[page]
		home := pg.homes[0]
		pg.annex = c.edges[1-home.index]
		pg.booked.add(2, c.slow)
		home.breakEven, pg.annex.breakEven = 5, 1
		for object, overflows := range map[uint64]bool{small: true, large: !steered, unseen: !steered} {
			if got := c.Place(Request{Object: object, Page: page}).Edge; (got == pg.annex.ID) != overflows {
				t.Errorf("steered %v: object %d is filled on %s, and the home is %s", steered, object, got, home.ID)
			}
		}
	}
}
