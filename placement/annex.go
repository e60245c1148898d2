package placement

// A page can be worth caching and still not fit: its home is crowded with hotter
// pages, and it is too large to move. Needing a second edge costs it less than
// missing on every view, so it gets an annex on an edge with room.
const (
	// An object is crowded out below this multiple of its home's break-even heat.
	crowdedBelow = 1.1
	// An annex must be roomier than the home by this factor.
	annexMargin = 1.2
)

// reviewAnnex keeps a page's annex for as long as it serves, since an edge takes
// several requests to start keeping an object.
func (p *cooccur) reviewAnnex(pg *page) {
	home := pg.homes[0]
	var missing, heat float64
	for _, l := range pg.links {
		if o := l.object; len(o.holders) == 0 && p.suitsAnnex(o, pg) {
			if h := p.heatOf(o, pg); h < crowdedBelow*home.breakEven {
				missing++
				heat += h
			}
		}
	}
	if missing == 0 {
		return
	}
	heat /= missing
	if a := pg.annex; a != nil && a != home && p.takesPages(a) && heat > a.breakEven {
		return
	}
	pg.annex = nil
	views := pg.booked.at(p.slow)
	best := visitPrice * views
	for _, e := range p.open {
		busier := max(p.requestPrice(e)-p.requestPrice(home), 0)
		// The hits gained, less those of the objects displaced.
		gain := missing * views * (1 - busier - annexMargin*e.breakEven/heat)
		if e != home && gain > best && e.breakEven*annexMargin < home.breakEven {
			pg.annex, best = e, gain
		}
	}
}

// suitsAnnex is false for a large object whose visitors are steered. Its bytes would hop only for the annex's
// sake, which costs the edges more than the miss. One that no edge has ever stored is most likely large.
func (p *cooccur) suitsAnnex(o *object, pg *page) bool {
	return pg.steeredSite == 0 || o.size > 0 && float64(o.size) <= p.meanSize
}

// heatOf is the heat of all the pages that contain o, of which pg is one.
func (p *cooccur) heatOf(o *object, pg *page) float64 {
	if o.usage == nil {
		return pg.booked.at(p.slow)
	}
	heat := 0.0
	for _, u := range o.uses(p.slow) {
		heat += u.heat
	}
	return heat
}

// filler picks the edge that fetches an object which no edge holds.
func (p *cooccur) filler(o *object, pg *page, home *edge) *edge {
	if pg == nil || pg.annex == nil || !p.takesPages(pg.annex) || !p.suitsAnnex(o, pg) {
		return home
	}
	if heat := p.heatOf(o, pg); heat < crowdedBelow*home.breakEven && heat > pg.annex.breakEven {
		return pg.annex
	}
	return home
}
