package placement

import (
	"cmp"
	"slices"
)

// maxSending paces a hand-over, so that the hottest pages arrive first and a
// deadline cuts off only the coldest.
const maxSending = 2 * maxPageObjects

type handoverStage int

const (
	notStarted handoverStage = iota
	sendingPages
	sendingRest
	handedOver
)

type handover struct {
	stage handoverStage
	pages []*page
	rest  []*object
}

// handOver takes a draining edge one step further: first its pages leave as
// whole groups, then whatever else it alone holds.
func (p *cooccur) handOver(e *edge) {
	h := &e.handover
	if h.stage == notStarted {
		h.stage = sendingPages
		for _, pg := range p.all {
			if pg.livesOn(e) {
				h.pages = append(h.pages, pg)
			}
		}
		h.pages = p.hottest(h.pages, len(h.pages))
	}
	for ; len(h.pages) > 0 && e.sending < maxSending; h.pages = h.pages[1:] {
		if pg := h.pages[0]; pg.livesOn(e) {
			p.house(pg)
		}
	}
	if h.stage == sendingPages && len(h.pages) == 0 && e.sending == 0 {
		h.stage = sendingRest
		for _, o := range e.held() {
			if p.leavesWith(o, e) {
				h.rest = append(h.rest, o)
			}
		}
		slices.SortFunc(h.rest, func(a, b *object) int {
			return cmp.Or(cmp.Compare(len(b.pages), len(a.pages)), cmp.Compare(a.id, b.id))
		})
	}
	for ; len(h.rest) > 0 && e.sending < maxSending; h.rest = h.rest[1:] {
		p.rescue(h.rest[0], e)
	}
	if h.stage == sendingRest && len(h.rest) == 0 && e.sending == 0 {
		*h = handover{stage: handedOver}
	}
}

// fullness counts what is on its way to the edge.
func (e *edge) fullness() float64 { return float64(e.occupied()+e.receiving) / float64(e.Capacity) }

func (p *cooccur) emptiest() *edge {
	return slices.MinFunc(p.open, func(a, b *edge) int { return cmp.Compare(a.fullness(), b.fullness()) })
}

// hasRoom reports whether e may be handed more. Prices follow demand, and spare an edge that is warming up. They
// would have full edges evict what they are handed, while the edge that was restarted last stood empty.
func (e *edge) hasRoom(emptiest *edge) bool {
	const roomy, alike = 0.7, 0.02
	return e.fullness() <= max(roomy, emptiest.fullness()+alike)
}

// bequeath moves the party, which is one page whose last home is draining, to the cheapest edge with room.
func (p *cooccur) bequeath(pg *page) {
	best, emptiest := p.bestBid(), p.emptiest()
	if !best.edge.hasRoom(emptiest) {
		best = p.bidOf(emptiest)
		for _, e := range p.open {
			if b := p.bidOf(e); e.hasRoom(emptiest) && b.cost < best.cost {
				best = b
			}
		}
		best.edge.warming = false // or it would seem overloaded, and lose the page again
	}
	p.setHomes(pg, []*edge{best.edge})
	p.bring(best)
	// What is too cold for a move goes along too, so that it counts before the next page chooses.
	for _, l := range pg.links {
		if o := l.object; len(o.pages) == 1 && len(o.holders) == 1 && !p.takesPages(o.holders[0]) && p.lacks(best.edge, o) {
			p.orderCopy(o, o.holders[0], best.edge, pg.id, pg.booked.at(p.slow))
		}
	}
}

// leavesWith reports whether e holds o and no edge that stays does.
func (c *cluster) leavesWith(o *object, e *edge) bool {
	return o.heldBy(e) && !slices.ContainsFunc(o.holders, c.takesPages)
}

func (p *cooccur) rescue(o *object, from *edge) {
	if !p.leavesWith(o, from) {
		return
	}
	to := p.owner(o.id)
	if pg := o.likeliestPage(); pg != nil {
		p.house(pg)
		to = pg.homes[0]
	}
	if emptiest := p.emptiest(); p.lacks(to, o) && !to.hasRoom(emptiest) {
		to = emptiest
	}
	if p.lacks(to, o) {
		p.orderCopy(o, from, to, 0, to.breakEven)
	}
}

// HandedOver reports whether an edge can leave without loss that waiting would
// prevent: it is draining, and the copies ordered from it have arrived or timed
// out. Only cooccur orders any.
func (p *Placer) HandedOver(edgeID string) bool {
	e := p.byID[edgeID]
	if e == nil {
		return true
	}
	_, handsOver := p.policy.(*cooccur)
	return e.Draining && (!handsOver || p.takesPages(e) || e.handover.stage == handedOver)
}
