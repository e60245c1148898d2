package placement

import (
	"cmp"
	"slices"
)

// cooccur gives each page a home, fills the page's objects there, and serves
// what other edges already hold from as few of them as it can. Behind the
// requests it moves pages (home.go) and copies shared objects (copies.go)
// wherever that is worth its price (prices.go).
type cooccur struct {
	*Placer
	prices
	// credits has, for an object and an edge that lacks it, what a copy would have saved so far.
	credits generations[transfer, fading]
	// sites has the pages of each site that is steered.
	sites generations[uint64, []uint64]
	// sweep is the next page whose demand is brought up to date.
	sweep int

	// Scratch space.
	counts  []int
	strays  []*object
	helpers []*edge
	offers  []offer
	party   party
}

func newCooccur(p *Placer) policy { return &cooccur{Placer: p} }

func (p *cooccur) tick() {
	p.updatePrices()
	if !slices.ContainsFunc(p.open, p.overloaded) {
		p.budget.reserved = 0
	}
	p.counts = slices.Grow(p.counts[:0], len(p.edges))[:len(p.edges)]
	for _, e := range p.edges {
		if !p.takesPages(e) {
			p.handOver(e)
		}
	}
}

func (p *cooccur) pageOf(id uint64) *page {
	if id == 0 {
		return nil
	}
	return p.page(id)
}

func (p *cooccur) place(r Request, pg *page, o *object) *edge {
	if pg == nil {
		// The object may be a page itself, or be known to occur in one.
		pg = cmp.Or(p.pages[o.id], o.likeliestPage())
	}
	if pg == nil {
		return cmp.Or(p.server(o, nil, nil, nil), p.owner(o.id))
	}
	if o.id == pg.id && r.Page == pg.id {
		p.noteSite(r, pg)
	}
	asker := p.byID[r.Asker]
	if r.Steered && len(pg.homes) == 0 && asker != nil && p.takesPages(asker) && !p.overloaded(asker) {
		p.setHomes(pg, []*edge{asker})
	}
	p.house(pg)
	return p.server(o, pg, pg.homeFor(asker), pg.helpers)
}

func (o *object) likeliestPage() *page {
	const examined = 32
	var best *page
	for _, b := range o.pages[:min(len(o.pages), examined)] {
		if best == nil || b.page.demand > best.demand {
			best = b.page
		}
	}
	return best
}

// server picks the edge for an object: the first of home and helpers that holds
// it, else any edge that holds it or is filling it, else home.
func (p *cooccur) server(o *object, pg *page, home *edge, helpers []*edge) *edge {
	switch len(o.holders) {
	case 0:
		if o.promised != nil && p.takesPages(o.promised) {
			return o.promised
		}
		return p.filler(o, pg, home)
	case 1:
		return o.holders[0]
	}
	if o.heldBy(home) {
		return home
	}
	for _, e := range helpers {
		if o.heldBy(e) && !e.Draining {
			return e
		}
	}
	best := o.holders[0]
	for _, e := range o.holders[1:] {
		if p.lessBusy(e, best) {
			best = e
		}
	}
	return best
}

func (p *cooccur) lessBusy(a, b *edge) bool {
	if a.Draining != b.Draining {
		return b.Draining
	}
	return p.load(a)*float64(b.Capacity) < p.load(b)*float64(a.Capacity)
}

func (p *cooccur) plan(pg *page, objects []*object, dst []*edge) []*edge {
	if pg == nil {
		return dst
	}
	p.house(pg)
	home := pg.homes[0]
	for _, e := range pg.homes[1:] {
		if p.lessBusy(e, home) {
			home = e
		}
	}
	p.strays = p.strays[:0]
	for _, o := range objects {
		if o.straysFrom(home) {
			p.strays = append(p.strays, o)
		}
	}
	p.helpers = p.cover(p.strays, p.helpers[:0], nil)
	for _, o := range objects {
		e := p.server(o, pg, home, p.helpers)
		e.unreported++
		dst = append(dst, e)
	}
	return dst
}

// straysFrom reports whether o is cached, but not at home.
func (o *object) straysFrom(home *edge) bool { return len(o.holders) > 0 && !o.heldBy(home) }

// cover appends to helpers few edges that between them hold all of strays, which
// it reorders. It calls each, if set, with every helper and its part of them.
func (p *cooccur) cover(strays []*object, helpers []*edge, each func(*edge, []*object)) []*edge {
	for len(strays) > 0 {
		helper := p.bestHelper(strays)
		n := 0
		for i, o := range strays {
			if o.heldBy(helper) {
				strays[i], strays[n] = strays[n], o
				n++
			}
		}
		if each != nil {
			each(helper, strays[:n])
		}
		helpers, strays = append(helpers, helper), strays[n:]
	}
	return helpers
}

// bestHelper starts from the stray with the fewest holders, since one of those
// is needed anyway, and picks the one that holds most of the others.
func (p *cooccur) bestHelper(strays []*object) *edge {
	clear(p.counts)
	rarest := strays[0]
	for _, o := range strays {
		if len(o.holders) < len(rarest.holders) {
			rarest = o
		}
		for _, e := range o.holders {
			p.counts[e.index]++
		}
	}
	best := rarest.holders[0]
	for _, e := range rarest.holders[1:] {
		more := p.counts[e.index] - p.counts[best.index]
		if e.Draining != best.Draining {
			more = 0
		}
		if more > 0 || more == 0 && p.lessBusy(e, best) {
			best = e
		}
	}
	return best
}

// viewed is where background work starts, so that effort follows popularity.
func (p *cooccur) viewed(pg *page, views int) {
	pg.pace.add(float64(views), p.fast)
	p.listed.add(float64(views*len(pg.links)), p.fast)
	p.bookBulk(pg, float64(views))

	// A few more views say nothing new about a page that has had hundreds.
	const reviewEvery = 1.0 / 64
	pg.unreviewed += float64(views)
	if pg.unreviewed < reviewEvery*pg.pace.value {
		return
	}
	p.house(pg)
	p.bookPage(pg, pg.heat.at(p.slow)-pg.booked.at(p.slow))
	pg.booked = pg.heat
	p.measure(pg)
	// Pages that are no longer viewed must give up their demand too.
	p.sweep = (p.sweep + 1) % len(p.all)
	p.measure(p.all[p.sweep])
	p.review(pg)
	p.reviewAnnex(pg)
	for _, home := range pg.homes {
		p.gather(pg, home, pg.unreviewed/float64(len(pg.homes)))
	}
	pg.unreviewed = 0
}
