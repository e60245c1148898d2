package placement

import (
	"math/bits"
	"slices"
	"time"
)

const (
	// copyLife is how long an ordered copy is waited for.
	copyLife = 5 * time.Second
	// dropDelay lets edges' location caches expire before a moved object is
	// dropped where it was.
	dropDelay = 2500 * time.Millisecond
	// maxOrders bounds what waits for a caller of Orders.
	maxOrders = 1 << 14
)

// Order is background work for an edge: to copy objects from a peer, or to drop
// its own copies. The edge reports the outcome as it does any other insert or
// eviction. An order that is lost costs only locality.
type Order struct {
	Edge string
	// From is the peer to copy from. It is empty when Drop is set.
	From string
	// Drop marks the end of a move: another edge has reported the objects.
	Drop bool
	// Page is the page that the objects are copied for, or 0.
	Page uint64
	// Interval is the expected time between requests for each copy. It is for the
	// eviction policy, which has seen none of them.
	Interval time.Duration
	Objects  []uint64
}

// Orders returns the work that has arisen since the last call.
func (p *Placer) Orders() []Order {
	orders := p.orders
	p.orders = nil
	return orders
}

type transfer struct {
	object uint64
	to     *edge
}

type copyState struct {
	from    *edge
	size    int64
	expires time.Duration
}

type dueTransfer struct {
	transfer
	due time.Duration
}

// transfers keeps the books of copies between edges, and decides on none.
type transfers struct {
	orders  []Order
	copying map[transfer]copyState
	// ordered and arrived are in order of their due times.
	ordered, arrived []dueTransfer
}

// lacks reports whether e neither holds o nor is copying it.
func (ts *transfers) lacks(e *edge, o *object) bool {
	if o.heldBy(e) {
		return false
	}
	_, copying := ts.copying[transfer{o.id, e}]
	return !copying
}

// orderCopy has an object with this heat copied.
func (p *Placer) orderCopy(o *object, from, to *edge, pageID uint64, heat float64) {
	const longest = 1e6 // seconds
	seconds := min(p.elapsed.at(p.slow)/max(heat, negligibleHeat), longest)
	interval := max(time.Duration(seconds*float64(time.Second)), 1)
	// Four bits are enough, and let objects of much the same heat share an order.
	interval = interval.Truncate(1 << max(bits.Len64(uint64(interval))-4, 0))
	t := transfer{o.id, to}
	p.copying[t] = copyState{from: from, size: o.size, expires: p.now + copyLife}
	p.ordered = append(p.ordered, dueTransfer{t, p.now + copyLife})
	from.sending++
	to.receiving += o.size
	p.order(Order{Edge: to.ID, From: from.ID, Page: pageID, Interval: interval}, o.id)
}

// order adds an object to a recent order like this one, or starts a new one.
func (ts *transfers) order(like Order, objectID uint64) {
	const recent, maxObjects = 16, maxPageObjects
	for i := len(ts.orders) - 1; i >= max(len(ts.orders)-recent, 0); i-- {
		o := &ts.orders[i]
		if o.Edge == like.Edge && o.From == like.From && o.Page == like.Page && o.Interval == like.Interval && len(o.Objects) < maxObjects {
			o.Objects = append(o.Objects, objectID)
			return
		}
	}
	if len(ts.orders) < maxOrders {
		like.Objects = []uint64{objectID}
		ts.orders = append(ts.orders, like)
	}
}

// noteArrival ends the copy of o to e, if there was one.
func (p *Placer) noteArrival(o *object, e *edge) {
	t := transfer{o.id, e}
	if c, copying := p.copying[t]; copying {
		p.endCopy(t, c)
		p.checkLeftovers(o, e)
	}
}

func (ts *transfers) endCopy(t transfer, c copyState) {
	c.from.sending--
	t.to.receiving -= c.size
	delete(ts.copying, t)
}

// checkLeftovers has dropLeftovers called once it is safe.
func (p *Placer) checkLeftovers(o *object, keeper *edge) {
	p.arrived = append(p.arrived, dueTransfer{transfer{o.id, keeper}, p.now + dropDelay})
}

func (p *Placer) followUpCopies() {
	for ; len(p.ordered) > 0 && p.ordered[0].due <= p.now; p.ordered = p.ordered[1:] {
		t := p.ordered[0].transfer
		if c, copying := p.copying[t]; copying && c.expires <= p.now {
			p.endCopy(t, c)
		}
	}
	for ; len(p.arrived) > 0 && p.arrived[0].due <= p.now; p.arrived = p.arrived[1:] {
		t := p.arrived[0]
		if o := p.objects[t.object]; o != nil && o.heldBy(t.to) && !t.to.Draining {
			p.dropLeftovers(o, t.to)
		}
	}
}

// dropLeftovers turns a copy into a move where no page at the old holder has
// the object. Left alone, it would sit there on the strength of past requests.
func (p *Placer) dropLeftovers(o *object, keeper *edge) {
	if !p.wantedOn(o, keeper) {
		return
	}
	for _, e := range slices.Backward(o.holders) {
		if !e.Draining && !p.wantedOn(o, e) {
			p.order(Order{Edge: e.ID, Drop: true}, o.id)
			// At once, or two late drops could take an object's last two copies.
			p.removeHolder(o, e)
		}
	}
}
