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
		for _, o := range p.objects {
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

// leavesWith reports whether e holds o and no edge that stays does.
func (p *Placer) leavesWith(o *object, e *edge) bool {
	return o.heldBy(e) && !slices.ContainsFunc(o.holders, p.takesPages)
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
