package placement

import (
	"math"
	"slices"
	"time"
)

const (
	// maxPageObjects is the most objects that the list keeps for one page.
	maxPageObjects = 2048
	// A link is stale once both this long and this many views of its page have
	// passed without it.
	staleAfter = 60 * time.Second
	staleViews = 16
	// forgetSample is how many pages are compared to pick one to forget.
	forgetSample = 8
)

type page struct {
	id    uint64
	links []link
	// index is the page's place in list.all.
	index int
	// views counts all views, and wraps; heat counts old ones for less.
	views   uint32
	heat    fading
	touched time.Duration
	pruned  time.Duration
	// marked is false between calls.
	marked bool
	housing
}

// A link and its backlink know each other's place, so that unlinking costs the
// same for an object on one page as for one on every page.
type link struct {
	object   *object
	backlink int32
	// seenView and seenSecond are the page's views and the time when the link
	// was last confirmed. Both wrap.
	seenView, seenSecond uint16
}

type backlink struct {
	page *page
	link int32
}

// list is the co-occurrence list. It keeps each page's objects and each object's
// pages, since the pairs of a page grow with the square of its length.
type list struct {
	pages map[uint64]*page
	all   []*page
	links int
}

// page returns the page with this ID, which it adds if need be.
func (p *Placer) page(id uint64) *page {
	pg := p.pages[id]
	if pg == nil {
		if len(p.all) >= p.options.MaxPages {
			p.forgetColdPage(nil)
		}
		pg = &page{id: id, index: len(p.all), pruned: p.now}
		p.pages[id] = pg
		p.all = append(p.all, pg)
	}
	pg.touched = p.now
	return pg
}

// Link records that objects occur in a page, whether from a page set or from
// one request's Referer. A link ages out unless it is repeated about twice a
// minute while its page is being viewed. A page keeps at most 2,048 objects.
func (p *Placer) Link(pageID uint64, objects ...uint64) {
	if pageID == 0 || len(objects) == 0 {
		return
	}
	pg := p.page(pageID)
	if len(pg.links) == maxPageObjects {
		// Without views to go by, age alone must make room.
		p.prune(pg, 0)
	}
	if len(pg.links) == 0 {
		pg.links = slices.Grow(pg.links, min(len(objects), maxPageObjects))
	}
	view, second := uint16(pg.views), p.second()
	for i, id := range objects {
		if i >= len(pg.links) || pg.links[i].object.id != id {
			i = p.link(pg, id)
		}
		if i >= 0 {
			pg.links[i].seenView, pg.links[i].seenSecond = view, second
		}
	}
}

func (p *Placer) second() uint16 { return uint16(p.now / time.Second) }

// link returns the place of an object in a page, where it adds it if need be,
// or -1 if there is no room.
func (p *Placer) link(pg *page, objectID uint64) int {
	if o := p.objects[objectID]; o != nil {
		if i := pg.find(o); i >= 0 {
			return i
		}
	}
	if len(pg.links) == maxPageObjects {
		return -1
	}
	for p.links >= p.options.MaxLinks {
		if !p.forgetColdPage(pg) {
			return -1
		}
	}
	o := p.object(objectID)
	pg.links = append(pg.links, link{object: o, backlink: int32(len(o.pages))})
	o.pages = append(o.pages, backlink{page: pg, link: int32(len(pg.links) - 1)})
	p.links++
	p.bookLink(pg, o)
	return len(pg.links) - 1
}

func (pg *page) find(o *object) int {
	if len(o.pages) < len(pg.links) {
		for _, b := range o.pages {
			if b.page == pg {
				return int(b.link)
			}
		}
		return -1
	}
	for i, l := range pg.links {
		if l.object == o {
			return i
		}
	}
	return -1
}

// unlink removes a page's i-th link, and puts its last in that place.
func (p *Placer) unlink(pg *page, i int) {
	gone := pg.links[i]
	o := gone.object
	p.unbookLink(pg, o)

	b := o.pages[len(o.pages)-1]
	b.page.links[b.link].backlink = gone.backlink
	o.pages = removeUnordered(o.pages, int(gone.backlink))

	if last := pg.links[len(pg.links)-1]; last.object != o {
		last.object.pages[last.backlink].link = int32(i)
	}
	pg.links = removeUnordered(pg.links, i)

	p.links--
	p.forgetIfUnused(o)
}

func removeUnordered[T any](s []T, i int) []T {
	var zero T
	last := len(s) - 1
	s[i], s[last] = s[last], zero
	if last < cap(s)/4 {
		return append([]T(nil), s[:last]...)
	}
	return s[:last]
}

// prune removes the links that have missed some views and are old enough.
func (p *Placer) prune(pg *page, missedViews uint16) {
	if p.now-pg.pruned < staleAfter/4 {
		return
	}
	pg.pruned = p.now
	for i := len(pg.links) - 1; i >= 0; i-- {
		l := pg.links[i]
		age := time.Duration(p.second()-l.seenSecond) * time.Second
		if age > staleAfter && uint16(pg.views)-l.seenView >= missedViews {
			p.unlink(pg, i)
		}
	}
}

// forgetColdPage drops the least viewed of a few pages other than keep, so that
// a flood of made-up Referers displaces its own kind. It reports whether there
// was one.
func (p *Placer) forgetColdPage(keep *page) bool {
	var coldest *page
	lowest := math.Inf(1)
	for range forgetSample {
		pg := p.all[p.random(len(p.all))]
		if pg == keep {
			pg = p.all[(pg.index+1)%len(p.all)]
		}
		heat := pg.heat.at(p.slow)
		if pg != keep && (heat < lowest || heat == lowest && pg.touched < coldest.touched) {
			coldest, lowest = pg, heat
		}
	}
	if coldest == nil {
		return false
	}
	coldest.setDemand(0)
	for len(coldest.links) > 0 {
		p.unlink(coldest, len(coldest.links)-1)
	}
	p.all[len(p.all)-1].index = coldest.index
	p.all = removeUnordered(p.all, coldest.index)
	delete(p.pages, coldest.id)
	return true
}

// View counts views of a page.
func (p *Placer) View(pageID uint64, views int) {
	if pageID == 0 || views <= 0 {
		return
	}
	pg := p.page(pageID)
	// Before counting: the links of these views may be reported after them.
	p.prune(pg, staleViews)
	pg.views += uint32(views)
	pg.heat.add(float64(views), p.slow)
	if len(p.open) > 0 {
		p.policy.viewed(pg, views)
	}
}

// Objects lists the objects known to occur in a page.
func (p *Placer) Objects(pageID uint64) []uint64 {
	pg := p.pages[pageID]
	if pg == nil {
		return nil
	}
	ids := make([]uint64, len(pg.links))
	for i, l := range pg.links {
		ids[i] = l.object.id
	}
	return ids
}
