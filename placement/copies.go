package placement

import "slices"

// maxCredits bounds each generation of credits.
const maxCredits = 1 << 16

// credits records, for an object and an edge that lacks it, how many visits to
// other edges a copy would have saved. What is not touched for a generation is
// forgotten.
type credits struct {
	young, old map[transfer]fading
}

func (c *credits) add(t transfer, visits float64, now era) float64 {
	if c.young == nil || len(c.young) >= maxCredits {
		c.young, c.old = map[transfer]fading{}, c.young
	}
	credit, found := c.young[t]
	if !found {
		credit = c.old[t]
	}
	credit.add(visits, now)
	c.young[t] = credit
	return credit.value
}

func (c *credits) spend(t transfer) {
	delete(c.young, t)
	delete(c.old, t)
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
	pg.helpers = p.cover(p.strays, pg.helpers[:0], func(helper *edge, strays []*object) {
		for _, o := range p.worthCopying(strays, home, views) {
			if p.budget < 1 {
				return
			}
			p.budget--
			p.credits.spend(transfer{o.id, home})
			p.orderCopy(o, helper, home, pg.id)
		}
	})
}

// worthCopying takes the strays on one helper, which share the blame for the
// visit, and returns all of them if that pays, or else those that pay alone.
func (p *cooccur) worthCopying(strays []*object, home *edge, views float64) []*object {
	var total float64
	var alone []*object
	for _, o := range strays {
		visits := p.credits.add(transfer{o.id, home}, views/float64(len(strays)), p.slow)
		// The first visit may have been the only one that there will ever be.
		profit := visitPrice*(visits-doubtK/float64(len(strays))) - movePrice
		if slices.ContainsFunc(o.holders, o.wantedOn) {
			// Otherwise this is a move, which takes no more room.
			profit -= p.spacePrice * p.sizeOf(o)
		}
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

const doubtK = 1
