package placement

// maxCredits bounds each generation of credits.
const maxCredits = 1 << 16

// credit adds to what a copy would have saved so far, and returns that.
func (p *cooccur) credit(t transfer, saving float64) float64 {
	credit := p.credits.get(t)
	credit.add(saving, p.slow)
	p.credits.put(t, credit, maxCredits)
	return credit.value
}

// gather charges some views of a page to the strays that made them visit other
// edges, and copies home those that have cost more than a copy would. Pages
// with one home pool their credit, so a widely shared object is soon on every
// edge, while one that two cold pages share stays where it is.
func (p *cooccur) gather(pg *page, home *edge, views float64) {
	p.strays = p.strays[:0]
	for _, l := range pg.links {
		if o := l.object; len(o.holders) > 0 && p.lacks(home, o) {
			p.strays = append(p.strays, o)
		}
	}
	pg.strayShare = float64(len(p.strays)) / float64(max(len(pg.links), 1))
	// A copy that has paid for itself must be kept for a while, however cold its page.
	const headStart = 1.3
	heat := max(pg.booked.at(p.slow)/float64(len(pg.homes)), headStart*home.breakEven)
	pg.helpers = p.cover(p.strays, pg.helpers[:0], func(helper *edge, strays []*object) {
		for _, o := range p.worthCopying(strays, helper, home, views) {
			if !p.affords(1, float64(o.size), false) {
				return
			}
			p.budget.spend(o)
			p.credits.delete(transfer{o.id, home})
			p.orderCopy(o, helper, home, pg.id, heat)
		}
	})
}

// worthCopying takes the strays on one helper, which share the blame for the
// visit, and returns all of them if that pays, or else those that pay alone.
func (p *cooccur) worthCopying(strays []*object, helper, home *edge, views float64) []*object {
	// A copy also takes its requests off a helper that is busier than home.
	relief := max(p.requestPrice(helper)-p.requestPrice(home)-loadPrice, 0) * p.requestsPerLink
	perView := visitPrice/float64(len(strays)) + relief
	var total float64
	var alone []*object
	for _, o := range strays {
		saving := p.credit(transfer{o.id, home}, views*perView)
		// The first visit may have been the only one that there will ever be.
		profit := saving - perView - movePrice
		rent := p.rent(home)
		if !p.wantedWhereHeld(o) {
			// This is a move, which makes room where it leaves.
			rent = max(rent-p.rent(helper), 0)
		}
		profit -= rent * p.sizeOf(o)
		total += profit
		if profit > 0 {
			alone = append(alone, o)
		}
	}
	if total > 0 {
		return strays
	}
	return alone
}
