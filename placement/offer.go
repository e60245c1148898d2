package placement

import "math"

// A party is pages that are housed together: one alone, or those on one edge
// that share an object. Pages of one site can leave an edge only as a party,
// since each alone is better off with the rest.
type party struct {
	pages []*page
	// from is the home that they would leave, or nil if they would gain one.
	from  *edge
	items []item
	// heat and load are what one home would get.
	heat, load float64
	// requests adds up the heat of the items.
	requests float64
}

// item is an object of a party, with the heat that it has from the party's pages.
type item struct {
	object *object
	heat   float64
}

// formParty fills p.party with pages that are to have this many homes.
func (p *cooccur) formParty(from *edge, homes int, pages ...*page) {
	party := &p.party
	party.pages, party.items = append(party.pages[:0], pages...), party.items[:0]
	party.from, party.heat, party.load, party.requests = from, 0, 0, 0
	for _, pg := range pages {
		heat, load := pg.booked.at(p.slow), p.pageLoad(pg)
		if from == nil {
			// The view that is about to happen counts.
			heat, load = max(heat, 1), max(load, float64(len(pg.links)), 1)
		}
		heat /= float64(homes)
		party.heat += heat
		party.requests += heat * float64(len(pg.links))
		party.load += load / float64(homes)
		for _, l := range pg.links {
			o := l.object
			if o.scratch == 0 {
				party.items = append(party.items, item{object: o})
				o.scratch = int32(len(party.items))
			}
			party.items[o.scratch-1].heat += heat
		}
	}
	for _, it := range party.items {
		it.object.scratch = 0
	}
}

// An offer is what the party would mean to one edge.
type offer struct {
	// room is how much more the edge would keep cached.
	room float64
	// upkeep is the misses and the room of what no other page keeps cached, and
	// copying the same for what other pages keep on other edges.
	upkeep, copying float64
	// strays counts the latter objects, and strayHeat adds up their heat.
	strays, strayHeat float64
	// absent counts the party's cached objects that the edge lacks.
	absent, absentSize float64
}

func (o *offer) add(other offer, sign float64) {
	o.room += sign * other.room
	o.upkeep += sign * other.upkeep
	o.copying += sign * other.copying
	o.strays += sign * other.strays
	o.strayHeat += sign * other.strayHeat
	o.absent += sign * other.absent
	o.absentSize += sign * other.absentSize
}

// survey fills p.offers for the party. Most edges have nothing to do with most
// objects, so it adds up the offer of such an edge and corrects it for the rest.
func (p *cooccur) survey() {
	p.offers = append(p.offers[:0], make([]offer, len(p.edges))...)
	var stranger offer
	for _, it := range p.party.items {
		o := it.object
		if len(o.holders) > 0 {
			stranger.absent++
			stranger.absentSize += float64(o.size)
		}
		for _, e := range o.holders {
			p.offers[e.index].absent--
			p.offers[e.index].absentSize -= float64(o.size)
		}
		uses := o.uses(p.slow)
		elsewhere := 0.0
		for _, u := range uses {
			elsewhere = max(elsewhere, p.othersHeat(it, u))
		}
		kept := p.presence(elsewhere)
		alone := p.itemOffer(it, 0, kept)
		stranger.add(alone, 1)
		for _, u := range uses {
			if !u.edge.gone {
				p.offers[u.edge.index].add(p.itemOffer(it, p.othersHeat(it, u), kept), 1)
				p.offers[u.edge.index].add(alone, -1)
			}
		}
	}
	for i := range p.offers {
		p.offers[i].add(stranger, 1)
	}
}

// othersHeat is the part of a use that does not come from the party.
func (p *cooccur) othersHeat(it item, u use) float64 {
	if u.edge == p.party.from {
		return max(u.heat-it.heat, 0)
	}
	return u.heat
}

// presence is the chance that other pages with this heat keep an object cached.
// Even cold ones count for something, since they may turn out not to be.
func (p *cooccur) presence(heat float64) float64 {
	const least = 0.2
	if heat < negligibleHeat {
		return 0
	}
	return max(p.residencyAt(heat), least)
}

// itemOffer is for an edge whose other pages give the object this heat, when it
// is kept somewhere with this chance.
func (p *cooccur) itemOffer(it item, heat, kept float64) offer {
	size := p.sizeOf(it.object)
	upkeep := size * (p.upkeepAt(heat+it.heat) - p.upkeepAt(heat))
	stray := kept - p.presence(heat)
	return offer{
		room:    size * (p.residencyAt(heat+it.heat) - p.residencyAt(heat)) * (1 - stray),
		upkeep:  upkeep * (1 - stray),
		copying: upkeep * stray,
		strays:  stray, strayHeat: stray * it.heat,
	}
}

// A bid is the cost of housing the party on an edge.
type bid struct {
	edge *edge
	cost float64
	// copies says that what other pages keep elsewhere is cheaper copied than
	// fetched from there on every view.
	copies bool
}

func (p *cooccur) bidOf(e *edge) bid {
	party, o := &p.party, p.offers[e.index]
	demand, load := e.demand, p.load(e)
	strayLoad := min(max(o.strayHeat, 0)/max(party.requests, negligibleHeat), 1) * party.load
	// Whoever serves the strays now is most likely to go on doing so.
	strayPrice := loadPrice
	if e == party.from {
		demand, load = demand-o.room, max(load-party.load+strayLoad, 0)
	} else if party.from != nil {
		strayPrice = max(p.requestPrice(party.from), loadPrice)
	}
	copying := o.copying + p.loadCost(e, load, party.load)
	// More strays mean more edges to visit, though far from in proportion.
	visiting := visitPrice*party.heat*math.Sqrt(max(o.strays, 0)) +
		p.loadCost(e, load, party.load-strayLoad) + p.hitsPerLoad*strayPrice*strayLoad
	moving := movePrice * p.moveWeight(o)
	if e != party.from {
		moving += p.overflowCost(e, max(o.absentSize, p.meanSize)) // Of a new page, nothing is known yet.
	}
	return bid{
		edge:   e,
		cost:   o.upkeep + p.crowdingCost(e, demand, o.room) + moving + min(copying, visiting),
		copies: copying < visiting,
	}
}

// moveWeight counts the objects to move. Those of a steered page that are left behind hop on each view, so there
// the bytes count as well.
func (p *cooccur) moveWeight(o offer) float64 {
	if p.party.pages[0].steeredSite != 0 {
		return max(o.absent, o.absentSize/p.meanSize)
	}
	return o.absent
}

// bestBid returns the cheapest of the edges where the party does not live, of
// which there must be one.
func (p *cooccur) bestBid() bid {
	p.survey()
	var best bid
	leader := p.party.pages[0]
	// Starting from a different edge for each page spreads the ties.
	first := int(mix(leader.id) % uint64(len(p.open)))
	for i := range p.open {
		if e := p.open[(first+i)%len(p.open)]; !leader.livesOn(e) {
			if b := p.bidOf(e); best.edge == nil || b.cost < best.cost {
				best = b
			}
		}
	}
	return best
}

// lostHistory is what a move costs the objects that are not cached and so cannot
// be copied: the new edge has not seen their requests, and is slower to keep them.
func (p *cooccur) lostHistory() float64 {
	lost := 0.0
	for _, it := range p.party.items {
		if len(it.object.holders) == 0 {
			lost += p.residencyAt(it.heat) * min(it.heat, p.breakEven)
		}
	}
	return historyPrice * lost
}
