package placement

import (
	"math"
	"slices"
)

const (
	// A page gets one more home once it would take splitAt of an edge's fair
	// load on each, and one fewer once it would take less than mergeAt.
	splitAt = 0.7
	mergeAt = 0.45
	apartK  = 1
	apartP  = 0.5
	presK   = 1
)

// housing is what cooccur keeps for a page.
type housing struct {
	// homes has one edge, or several for a page too popular for one.
	homes []*edge
	// helpers held the page's strays at its last review.
	helpers []*edge
	// pace counts views as load does.
	pace       fading
	unreviewed float64
	// footprint is the room that the page takes when cached, with only its part
	// of what it shares. demand is the same, for the time that it is cached, and
	// is counted in the demand of each home.
	footprint, residency, demand float64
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

func (h *housing) leaveHomes() {
	for _, e := range h.homes {
		e.demand -= h.demand
	}
	h.homes = nil
}

// pageLoad is the part of the cluster's load that comes from a page.
func (p *cooccur) pageLoad(pg *page) float64 {
	return pg.pace.at(p.fast) * float64(len(pg.links)) * p.requestsPerLink
}

// setHomes books a page's past load to its new homes at once. Waiting for
// reports to show the change would move page after page for one imbalance.
func (p *cooccur) setHomes(pg *page, homes []*edge) {
	load := p.pageLoad(pg)
	for _, e := range pg.homes {
		e.served.add(-load/float64(len(pg.homes)), p.fast)
	}
	pg.leaveHomes()
	pg.homes = homes
	for _, e := range homes {
		e.served.add(load/float64(len(homes)), p.fast)
		e.demand += pg.demand
	}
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
	p.measure(pg)
	home := p.documentHolder(pg)
	if home == nil {
		home, _ = p.cheapestHome(pg, nil, 1)
	}
	p.setHomes(pg, []*edge{home})
	if leaving {
		p.bring(pg, home)
	}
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

func (p *cooccur) measure(pg *page) {
	pg.footprint = 0
	for _, l := range pg.links {
		o := l.object
		pg.footprint += p.sizeOf(o) * min(float64(max(len(o.holders), 1))/float64(len(o.pages)), 1)
	}
	p.updateDemand(pg)
}

func (p *cooccur) updateDemand(pg *page) {
	pg.residency = p.residencyAt(pg.heat.at(p.slow))
	demand := pg.footprint * pg.residency
	for _, e := range pg.homes {
		e.demand += demand - pg.demand
	}
	pg.demand = demand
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

	switch {
	case n > 1 && edgesWorth/float64(n-1) < mergeAt:
		p.setHomes(pg, pg.homesWithout(busiest))
	case n == len(p.open):
	case edgesWorth*(1-doubt)/float64(n) > splitAt:
		e, _ := p.cheapestHome(pg, nil, n+1)
		p.moveIn(pg, slices.Clone(pg.homes), e)
	default:
		if e, saving := p.cheapestHome(pg, busiest, n); saving > 0 {
			p.moveIn(pg, pg.homesWithout(busiest), e)
		}
	}
}

// moveIn makes e a home besides others, if the budget covers the copies.
func (p *cooccur) moveIn(pg *page, others []*edge, e *edge) {
	if copies := p.shares[e.index].toCopy; copies <= p.budget {
		p.setHomes(pg, append(others, e))
		p.budget -= float64(p.bring(pg, e))
	}
}

// bring orders to a new home the objects that the page does not share, and all
// that would leave with a draining edge. It returns their number.
func (p *cooccur) bring(pg *page, home *edge) int {
	copies := 0
	for _, l := range pg.links {
		o := l.object
		if len(o.holders) > 0 && p.lacks(home, o) {
			from := p.server(o, nil, nil)
			if len(o.pages) == 1 || from.Draining || pg.residency > 0.5 {
				p.orderCopy(o, from, home, pg.id)
				copies++
			}
		}
	}
	return copies
}

// share is how one edge stands to the objects of a page.
type share struct {
	// objects and size are what other pages keep on the edge.
	objects, size float64
	// toCopy counts the cached objects that the edge lacks.
	toCopy float64
	// presence is scratch space for one object.
	presence float64
}

// cheapestHome returns the best edge that is not yet one of a page's homes, if
// it is to have n, and how much less it costs than the home instead, if set.
func (p *cooccur) cheapestHome(pg *page, instead *edge, n int) (best *edge, saving float64) {
	shared := p.survey(pg)
	heat := max(pg.heat.at(p.slow), 1)
	demand := pg.footprint * p.residencyAt(heat)
	load := max(p.pageLoad(pg), float64(max(len(pg.links), 1))) / float64(n)

	cost := func(e *edge, ownDemand, ownLoad float64) float64 {
		s := p.shares[e.index]
		// Objects kept elsewhere are either copied or fetched from there.
		copies := p.spacePrice * (shared.size - s.size)
		visits := visitPrice * heat * apartK * math.Pow(max(shared.objects-s.objects, 0), apartP)
		return min(copies, visits) +
			p.spaceCost(e, e.demand-ownDemand, demand) +
			p.loadCost(e, max(p.load(e)-ownLoad, 0), load)
	}

	lowest := math.Inf(1)
	// Starting from a different edge for each page spreads the ties.
	first := int(mix(pg.id) % uint64(len(p.open)))
	for i := range p.open {
		e := p.open[(first+i)%len(p.open)]
		if pg.livesOn(e) {
			continue
		}
		if c := cost(e, 0, 0) + movePrice*p.shares[e.index].toCopy; c < lowest || best == nil {
			best, lowest = e, c
		}
	}
	if instead == nil {
		return best, 0
	}
	lostHistory := historyPrice * p.shares[instead.index].uncached(pg, shared) * min(heat, p.breakEven)
	return best, cost(instead, pg.demand, load) - lowest - lostHistory
}

func (share) uncached(pg *page, total share) float64 {
	return (float64(len(pg.links)) - total.toCopy) * pg.residency
}

// survey fills p.shares for a page, and returns the same figures for an edge
// that had the most of every object.
func (p *cooccur) survey(pg *page) (total share) {
	p.shares = append(p.shares[:0], make([]share, len(p.edges))...)
	for _, l := range pg.links {
		o := l.object
		if len(o.holders) > 0 {
			total.toCopy++
		}
		for _, e := range o.holders {
			p.shares[e.index].toCopy--
		}
		if len(o.pages) > 1 {
			presence := p.surveyShared(pg, o)
			total.objects += presence
			total.size += presence * p.sizeOf(o)
		}
	}
	for i := range p.shares {
		p.shares[i].toCopy += total.toCopy
	}
	return total
}

// surveyShared credits each edge with the chance that it keeps o for pages other
// than pg, and returns the highest.
func (p *cooccur) surveyShared(pg *page, o *object) (highest float64) {
	credit := func(e *edge, presence float64) {
		s := &p.shares[e.index]
		s.objects += presence
		s.size += presence * p.sizeOf(o)
		highest = max(highest, presence)
	}
	if len(o.pages) > wideDegree {
		for _, e := range o.holders {
			credit(e, 1)
		}
		return highest
	}
	p.helpers = p.helpers[:0]
	for _, b := range o.pages {
		for _, e := range b.page.homes {
			if b.page != pg && !e.gone {
				p.shares[e.index].presence += max(b.page.residency, leastPresence)
				p.helpers = append(p.helpers, e)
			}
		}
	}
	for _, e := range p.helpers {
		s := &p.shares[e.index]
		credit(e, min(s.presence*presK, 1))
		s.presence = 0
	}
	return highest
}

const leastPresence = 0.2
