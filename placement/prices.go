package placement

import "math"

// cooccur weighs every choice in one currency: cache hits, over the span that
// popularity is remembered for.
const (
	// visitPrice is what it costs a view to need one more edge.
	visitPrice = 2.5
	// movePrice is what it costs to copy one object, once.
	movePrice = 1.5
	// historyPrice is what an object loses in changing edges before it has earned
	// its place: the new edge has not seen its requests.
	historyPrice = 1.5
	// loadPrice is what a request costs on an edge at its fair load, and
	// overloadPrice what is added from halfway to the load bound up to it.
	loadPrice     = 0.1
	overloadPrice = 0.5
	// idlePrice is the discount on an edge with no load at all, which makes a new
	// edge take hot pages before it fills up with others.
	idlePrice = 1
	// crowdingPrice is how steeply an edge's rent rises with the demand on it.
	crowdingPrice = 1.5
	// quietLoad is the least that a fair load is taken to be, so that the first few views
	// do not look like an imbalance.
	quietLoad = 300
)

// prices are the cluster-wide figures that choices depend on, as of the last tick.
type prices struct {
	// breakEven is the heat at which a page stays cached.
	breakEven float64
	meanSize  float64
	// fill is the share of all capacity that is in use.
	fill     float64
	pricedAt era
	// spacePrice is what a unit of capacity earns in the hands of the marginal
	// object. It is near 0 while there is room to spare.
	spacePrice float64
	// fairLoad and fairDemand are for each unit of weight.
	fairLoad, fairDemand float64
	// hitsPerLoad converts from the span of load to that of popularity.
	hitsPerLoad float64
	// listed is the requests that views would make if no browser had a cache,
	// and requestsPerLink the share of them that arrive.
	listed          fading
	requestsPerLink float64
}

func (p *cooccur) updatePrices() {
	var used, occupied, load, demand, capacity, weight float64
	for _, e := range p.edges {
		used += float64(e.used)
		occupied += float64(e.occupied())
		load += e.served.at(p.fast) + e.unreported
		demand += e.demand
	}
	for _, e := range p.open {
		capacity += float64(e.Capacity)
	}
	p.fill = min(occupied/capacity, 1)
	for _, e := range p.open {
		// An edge that comes back with its cache, or that a new coordinator meets
		// late, needs no warming.
		const warmEnough = 0.8
		cameWarm := e.reported.value < quietLoad && float64(e.occupied()) > warmEnough*p.fill*float64(e.Capacity)
		if cameWarm || p.now-e.joined >= p.options.WarmUp {
			e.warming = false
		}
		weight += p.weight(e)
	}

	p.updateDebts(weight)
	p.updateBreakEven()
	p.meanSize = max(used/float64(max(p.held, 1)), 1)
	p.spacePrice = p.breakEven / p.meanSize
	p.fairLoad = max(load, quietLoad*float64(len(p.open))) / weight
	p.fairDemand = max(demand, p.meanSize) / weight
	p.hitsPerLoad = (p.requests.at(p.slow) + 1) / (load + 1)
	p.requestsPerLink = min((load+1)/(p.listed.at(p.fast)+1), 1)
}

// updateDebts makes an edge that has really been busier than its share look a
// little busier still. Booking a moved page's load to its new home forgives the
// past, and on its own would let every error run in the same direction.
func (p *cooccur) updateDebts(weight float64) {
	const most = 0.04
	reported := 0.0
	for _, e := range p.open {
		reported += e.reported.at(p.fast)
	}
	for _, e := range p.open {
		fair := reported * p.weight(e) / weight
		e.debt = min(max(e.reported.at(p.fast)-fair, -most*fair), most*fair)
	}
}

// updateBreakEven turns the edges' victim ages into heat. It smooths them, since
// they leap whenever a page comes or goes.
func (p *cooccur) updateBreakEven() {
	const (
		least = 0.01
		// Smoothing spans this many half-lives, or less in a young cluster.
		longest, shortest = 0.1, 1e-9
	)
	smoothing := float64(min((p.slow-p.pricedAt)/min(max(p.slow/8, shortest), longest), 1))
	p.pricedAt = p.slow
	elapsed := p.elapsed.at(p.slow)
	var logSum, weight float64
	for _, e := range p.edges {
		if e.victimAge <= 0 {
			continue
		}
		// An edge that is still filling evicts nothing, however young its oldest object.
		fill := min(float64(e.occupied())/float64(e.Capacity), 1)
		latest := max(elapsed/e.victimAge.Seconds()*fill*fill, least)
		if e.breakEven == 0 {
			e.breakEven = latest
		}
		e.breakEven += smoothing * (latest - e.breakEven)
		logSum += float64(e.used) * math.Log(e.breakEven)
		weight += float64(e.used)
	}
	p.breakEven = math.Exp(logSum / max(weight, 1))
}

// rent is what a unit of capacity earns on e.
func (p *cooccur) rent(e *edge) float64 { return e.breakEven / p.meanSize }

// weight is an edge's claim to a share of the pages.
func (p *cooccur) weight(e *edge) float64 {
	const first = 0.1
	if e.warming && p.options.WarmUp > 0 {
		return float64(e.Capacity) * min(max(float64(p.now-e.joined)/float64(p.options.WarmUp), first), 1)
	}
	return float64(e.Capacity)
}

// residencyAt estimates how much of the time an object with this heat is cached.
func (p *cooccur) residencyAt(heat float64) float64 {
	x := heat / p.breakEven
	x *= x * x
	return x / (1 + x)
}

// upkeepAt is what a unit of size with this heat costs an edge: misses if it is
// cold, and rent if it is hot.
func (p *cooccur) upkeepAt(heat float64) float64 {
	x := heat / p.breakEven
	return p.spacePrice * x / math.Sqrt(1+x*x)
}

// crowdingCost is how much more than the usual rent it costs e to find room for
// more, on top of demand.
func (p *cooccur) crowdingCost(e *edge, demand, more float64) float64 {
	pressure := max(demand+more/2, 0) / (p.fairDemand * p.weight(e))
	return p.spacePrice * more * (pressure - 1) * crowdingPrice
}

// overflowCost is the misses that e would have for taking on more, which room elsewhere makes needless. The
// rent does not show them, since it is the whole cluster's.
func (p *cooccur) overflowCost(e *edge, more float64) float64 {
	const roomy, full, overflowPrice = 0.75, 0.85, 20
	if p.fill > roomy {
		return 0
	}
	return overflowPrice * min(max(float64(e.occupied()+e.receiving)+more-full*float64(e.Capacity), 0), more) / p.meanSize
}

// loadCost is what it costs e to serve more, on top of load. The price climbs
// steeply well before the bound, so that the bound is seldom reached.
func (p *cooccur) loadCost(e *edge, load, more float64) float64 {
	return p.hitsPerLoad * (p.costOfLoad(e, load+more) - p.costOfLoad(e, load))
}

func (p *cooccur) overloaded(e *edge) bool {
	return p.load(e) > p.options.LoadBound*p.fairLoad*p.weight(e)
}

// requestPrice is what one more request costs e.
func (p *cooccur) requestPrice(e *edge) float64 {
	load := p.load(e)
	return p.costOfLoad(e, load+1) - p.costOfLoad(e, load)
}

func (p *cooccur) costOfLoad(e *edge, load float64) float64 {
	fair := p.fairLoad * p.weight(e)
	slack := (p.options.LoadBound - 1) / 2
	u := load / fair
	over, under := max(u-1-slack, 0), max(1-slack-u, 0)
	return fair * (loadPrice*u*u + overloadPrice*over*over/slack + idlePrice*under*under) / 2
}
