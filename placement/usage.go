package placement

import (
	"math"
	"slices"
)

// usage adds up, for an object that pages share, the heat of those pages by
// their home. It is what lets an object on a million pages cost no more to
// reason about than one on two.
type usage struct {
	since era
	on    []use
}

type use struct {
	edge *edge
	heat float64
}

// negligibleHeat is less than any page in use has.
const negligibleHeat = 0.05

// uses returns where a shared object is in demand, and nil for any other.
func (o *object) uses(now era) []use {
	u := o.usage
	if u == nil {
		return nil
	}
	if u.since != now {
		factor := math.Exp2(float64(u.since - now))
		u.since = now
		for i := len(u.on) - 1; i >= 0; i-- {
			if u.on[i].heat *= factor; u.on[i].heat < negligibleHeat || u.on[i].edge.gone {
				u.on = removeUnordered(u.on, i)
			}
		}
	}
	return u.on
}

// heatOn is the heat of the pages on e that share o.
func (o *object) heatOn(e *edge, now era) float64 {
	for _, u := range o.uses(now) {
		if u.edge == e {
			return u.heat
		}
	}
	return 0
}

// book adds heat, which may be negative, to a shared object for a page's homes.
func (t *traffic) book(o *object, homes []*edge, heat float64) {
	if len(o.pages) < 2 || heat == 0 {
		return
	}
	for _, e := range homes {
		if o.usage == nil {
			o.usage = &usage{since: t.slow}
		}
		i := slices.IndexFunc(o.uses(t.slow), func(u use) bool { return u.edge == e })
		if i < 0 {
			i = len(o.usage.on)
			o.usage.on = append(o.usage.on, use{edge: e})
		}
		u := &o.usage.on[i]
		u.heat = max(u.heat+heat/float64(len(homes)), 0)
	}
}

func (t *traffic) bookPage(pg *page, heat float64) {
	for _, l := range pg.links {
		t.book(l.object, pg.homes, heat)
	}
}

// bookLink follows the linking of o to pg.
func (t *traffic) bookLink(pg *page, o *object) {
	if len(o.pages) == 2 {
		first := o.pages[0].page
		t.book(o, first.homes, first.booked.at(t.slow))
	}
	t.book(o, pg.homes, pg.booked.at(t.slow))
}

// unbookLink precedes the unlinking of o from pg.
func (t *traffic) unbookLink(pg *page, o *object) {
	if len(o.pages) <= 2 {
		o.usage = nil
		return
	}
	t.book(o, pg.homes, -pg.booked.at(t.slow))
}

// wantedOn reports whether a page that lives on e, and is in use, contains o.
func (t *traffic) wantedOn(o *object, e *edge) bool {
	if len(o.pages) == 1 {
		return o.pages[0].page.livesOn(e)
	}
	return o.heatOn(e, t.slow) >= negligibleHeat
}

// wantedWhereHeld reports whether a copy of o would be one more, and not a move.
func (t *traffic) wantedWhereHeld(o *object) bool {
	return slices.ContainsFunc(o.holders, func(e *edge) bool { return !e.Draining && t.wantedOn(o, e) })
}
