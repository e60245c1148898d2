package placement

import (
	"math"
	"slices"
)

const (
	// A page gets one more home once it surely takes all of an edge's fair load on
	// each, or splitAt of it on one that is overloaded. It gets one fewer once it
	// would take less than mergeAt.
	splitAt = 0.7
	mergeAt = 0.55
	// A moving page leaves behind what has less than this of the break-even heat.
	leftBelow = 0.7
	// maxParty is the most pages that are examined to move together.
	maxParty = 1024
)

// housing is what cooccur keeps for a page.
type housing struct {
	// homes has one edge, or several for a page too popular for one.
	homes []*edge
	// helpers held the page's strays at its last review.
	helpers []*edge
	// annex, if set, fills the objects that home has no room for.
	annex *edge
	// steeredSite is 0 unless the visitors of the page's site are steered.
	steeredSite uint64
	// bulk is the work of sending a view's bytes, in requests. It is 0 unless visitors are steered, since the
	// edges that they happen to reach then share that work.
	bulk float64
	// pace counts views as load does.
	pace       fading
	unreviewed float64
	// booked is the page's heat as far as the usage of its objects counts it.
	booked fading
	// demand is the room that the page is expected to take on each home, with
	// only its part of what it shares.
	demand float64
	// strayShare is the share of its objects that helpers serve.
	strayShare float64
}

func (h *housing) livesOn(e *edge) bool { return slices.Contains(h.homes, e) }

// homeFor keeps the requests of one view together by sending all that an edge
// asks about to the same home.
func (pg *page) homeFor(asker *edge) *edge {
	if asker == nil {
		return pg.homes[0]
	}
	if pg.livesOn(asker) {
		return asker
	}
	return pg.homes[mix(asker.hash^pg.id)%uint64(len(pg.homes))]
}

func (h *housing) setDemand(demand float64) {
	for _, e := range h.homes {
		e.demand += demand - h.demand
	}
	h.demand = demand
}

// pageLoad is the part of the cluster's load that comes from a page.
func (p *cooccur) pageLoad(pg *page) float64 {
	return pg.pace.at(p.fast) * (float64(len(pg.links)) + pg.bulk) * p.requestsPerLink
}

// setHomes books a page's past load to its new homes at once. Waiting for
// reports to show the change would move page after page for one imbalance.
func (p *cooccur) setHomes(pg *page, homes []*edge) {
	load, heat := p.pageLoad(pg)*(1-pg.strayShare), pg.booked.at(p.slow)
	for _, e := range pg.homes {
		e.served.add(-load/float64(len(pg.homes)), p.fast)
	}
	p.bookPage(pg, -heat)
	pg.setDemand(0)
	pg.homes = homes
	p.bookPage(pg, heat)
	for _, e := range homes {
		e.served.add(load/float64(len(homes)), p.fast)
	}
	p.measure(pg)
}

func (pg *page) homesWithout(gone *edge) []*edge {
	return slices.DeleteFunc(slices.Clone(pg.homes), func(e *edge) bool { return e == gone })
}

// house sees to it that a page has a home, and none that is closed.
func (p *cooccur) house(pg *page) {
	leaving := false
	for _, e := range pg.homes {
		if !p.takesPages(e) {
			leaving = leaving || !e.gone
			p.setHomes(pg, pg.homesWithout(e))
		}
	}
	if len(pg.homes) > 0 {
		return
	}
	p.formParty(nil, 1, pg)
	if leaving {
		p.bequeath(pg)
		return
	}
	best := bid{edge: p.documentHolder(pg)}
	if best.edge == nil {
		best = p.bestBid()
	}
	p.setHomes(pg, []*edge{best.edge})
}

// documentHolder returns where a page's own document is, if little else is known
// of the page. That also keeps what a stylesheet loads with the stylesheet.
func (p *cooccur) documentHolder(pg *page) *edge {
	if o := p.objects[pg.id]; o != nil && len(pg.links) <= 1 {
		if e := o.located(); e != nil && p.takesPages(e) {
			return e
		}
	}
	return nil
}

func (p *cooccur) sizeOf(o *object) float64 {
	if o.size == 0 {
		return p.meanSize
	}
	return float64(o.size)
}

// measure brings a page's demand up to date.
func (p *cooccur) measure(pg *page) {
	if len(pg.homes) == 0 {
		return
	}
	heat := pg.booked.at(p.slow) / float64(len(pg.homes))
	var own, shared float64
	pg.bulk = 0
	for _, l := range pg.links {
		o := l.object
		if pg.bulk += p.bulkOf(o, pg); o.usage == nil {
			own += p.sizeOf(o)
		} else if all := o.heatOn(pg.homes[0], p.slow); all > 0 && !o.straysFrom(pg.homes[0]) {
			shared += p.sizeOf(o) * p.residencyAt(all) * min(heat/all, 1)
		}
	}
	pg.setDemand(own*p.residencyAt(heat) + shared)
}

// review adds, removes or changes one of a page's homes, if that pays.
func (p *cooccur) review(pg *page) {
	n := len(pg.homes)
	busiest := pg.homes[0]
	for _, e := range pg.homes[1:] {
		if p.lessBusy(busiest, e) {
			busiest = e
		}
	}
	edgesWorth := p.pageLoad(pg) / (p.fairLoad * p.weight(busiest))
	// Two standard deviations of the count of views.
	doubt := 2 / math.Sqrt(max(pg.pace.value, 1))
	surely := edgesWorth * (1 - doubt) / float64(n)

	if busiest.occupied() < busiest.Capacity/2 {
		// With room to spare, another home costs only the copying.
		const eagerness = 2.5
		edgesWorth, surely = eagerness*edgesWorth, eagerness*surely
	}

	switch {
	case n > 1 && edgesWorth/float64(n-1) < mergeAt:
		p.setHomes(pg, pg.homesWithout(busiest))
		for _, l := range pg.links {
			p.checkLeftovers(l.object, pg.homes[0])
		}
	case n == len(p.open):
	case surely > 1 || surely > splitAt && p.overloaded(busiest):
		p.formParty(nil, n+1, pg)
		best := p.bestBid()
		best.copies = true
		p.accept(best, p.overloaded(busiest))
	default:
		if site := p.wholeSite(pg); site != nil {
			p.reviewSite(pg, site)
		} else {
			p.moveIfCheaper(busiest, n, p.companions(pg))
		}
	}
}

// moveIfCheaper weighs another edge in place of one of the pages' homes.
func (p *cooccur) moveIfCheaper(from *edge, homes int, pages []*page) {
	p.formParty(from, homes, pages...)
	if best := p.bestBid(); best.cost+p.lostHistory() < p.bidOf(from).cost {
		p.accept(best, p.overloaded(from))
	}
}

// companions returns the page, and now and then also the others on its edge that
// share one of its objects. The more there could be, the more seldom, so that
// the work for a view stays in proportion to the page.
func (p *cooccur) companions(pg *page) []*page {
	pages := []*page{pg}
	if len(pg.links) == 0 || len(pg.homes) > 1 {
		return pages
	}
	sharers := pg.links[p.random(len(pg.links))].object.pages
	if len(sharers) > maxParty || p.random(len(sharers)) != 0 {
		return pages
	}
	for _, b := range sharers {
		if b.page != pg && slices.Equal(b.page.homes, pg.homes) {
			pages = append(pages, b.page)
		}
	}
	return pages
}

// accept moves the party, if the budget covers the copies.
func (p *cooccur) accept(b bid, relief bool) {
	if o := p.offers[b.edge.index]; !p.affords(o.absent, o.absentSize, relief) {
		return
	}
	for _, pg := range p.party.pages {
		p.setHomes(pg, append(pg.homesWithout(p.party.from), b.edge))
	}
	for _, pg := range p.party.pages {
		p.measure(pg)
	}
	p.bring(b)
}

// bring orders the party's objects to its new home. Those that other pages need
// where they are stay there, unless the bid was to copy them.
func (p *cooccur) bring(b bid) {
	for _, it := range p.party.items {
		o := it.object
		switch {
		case len(o.holders) == 0:
		case o.heldBy(b.edge):
			if len(o.holders) > 1 {
				p.checkLeftovers(o, b.edge)
			}
		case !p.lacks(b.edge, o) || it.heat < leftBelow*p.breakEven:
		case !p.wantedWhereHeld(o) || b.copies && it.heat > p.breakEven:
			from := p.server(o, nil, nil, nil)
			p.orderCopy(o, from, b.edge, p.party.pageFor(o), it.heat)
			if !from.Draining {
				p.budget.spend(o)
			}
		}
	}
}

// pageFor names the page that a copy of o is made for.
func (party *party) pageFor(o *object) uint64 {
	if len(o.pages) == 1 {
		return o.pages[0].page.id
	}
	return party.pages[0].id
}
