package eviction

import (
	"math"
	"time"
)

const (
	// halfLife is how many requests, for each object held, halve a weight.
	halfLife = 20
	// historyRatio is how many evicted objects are remembered for each one held.
	historyRatio = 3
	// pageLift is the most that a page raises the weight of one of its objects.
	pageLift = 2
	// patience is how many expected requests may fail to come before an object
	// is taken to have gone out of use.
	patience = 3
	// maxCopyRequests is the most requests that a copy is credited with.
	maxCopyRequests = 1 << 16

	// The window's share of the capacity stays between these.
	minWindow, maxWindow = 0.01, 0.8
	// margin is the slice of the cache over which the worth of a larger window
	// is compared with the worth of a larger main part.
	margin = 0.05

	// rescaleAt keeps weights within a float32.
	rescaleAt = 1 << 60
	// A rank is the exponent and three more bits of a weight: steps of about 9%.
	rankShift = 20
	ranks     = 1 << (31 - rankShift)
	inWindow  = -1
)

// pairLFU keeps the objects that save most for the room they take, and keeps
// those of one page together.
//
// An object's weight counts its requests, old ones for less, and is remembered
// after it is evicted. A new object first waits in a small LRU window, which
// grows while traffic rewards recency. After that the lightest object goes
// first, but one that lags behind the rest of its page is lifted toward them, so
// that a page stays or goes as a whole. The lift is bounded, or each one-off URL
// on a popular page would outstay objects that are in use. An object that has
// been silent for far longer than its weight predicts sinks quickly. Weights are
// compared at the price of what a hit saves (worth.go).
//
// Instead of shrinking old weights, each request adds a little more than the one
// before. A hit only adds; an object is moved to its true rank when it comes up
// for eviction.
type pairLFU struct {
	capacity, used int64
	index          map[uint64]ref
	entries        arena[lfuEntry]

	requestBytes, hopPrice float32

	window      queue
	windowUsed  int64
	windowShare float64

	ranks  [ranks]queue
	lowest int // no lower rank has an entry
	hand   ref // the last entry checked for silence
	// bar is the standing of the best recent victim.
	bar float32

	evicted, passed, pages history
	// departures counts the evictions of objects that were refused as they left
	// the window, and of objects that had been admitted. A large one counts as
	// many of the mean size.
	departures [2]uint32

	// unit is what a request adds now, and span is the time that has passed,
	// counted in the same way.
	unit, span float64
	lastAccess time.Duration
}

type lfuEntry struct {
	key    uint64
	page   uint64
	size   int64
	weight float32
	// lastUnit is the unit at the last request, which dates it.
	lastUnit float32
	rank     int16
	// admitted is set once the object is hit outside the window.
	admitted bool
	spare    bool
}

func (e *lfuEntry) scale(factor float32) {
	e.weight *= factor
	e.lastUnit = max(e.lastUnit*factor, math.SmallestNonzeroFloat32)
}

func newPairLFU(o Options) Policy {
	c := &pairLFU{capacity: o.Capacity, index: map[uint64]ref{}, windowShare: minWindow, lowest: ranks, unit: 1}
	c.requestBytes, c.hopPrice = float32(o.RequestBytes), float32(o.HopPrice)
	c.evicted.reserve(0)
	c.passed.reserve(0)
	c.pages.reserve(0)
	return c
}

func (c *pairLFU) Add(a Access, victims []uint64) []uint64 {
	if a.Size > c.capacity {
		c.Remove(a.Key)
		return append(victims, a.Key)
	}
	if r, held := c.index[a.Key]; held {
		e := c.entries.at(r)
		c.used += a.Size - e.size
		if e.rank == inWindow {
			c.windowUsed += a.Size - e.size
		}
		e.size, e.spare = a.Size, e.spare && a.Spare
		c.Touch(a)
		return c.Resize(c.capacity, victims)
	}
	if a.Spare {
		c.addSpare(a)
		return c.Resize(c.capacity, victims)
	}

	c.advance(a.Now)
	e := lfuEntry{key: a.Key, page: a.Page, size: a.Size, weight: float32(c.unit), lastUnit: float32(c.unit), rank: inWindow}
	if m := c.evicted.find(a.Key); m != nil {
		e.weight += m.weight
		if a.Interval <= 0 {
			c.adaptWindow(m.departure, a.Size)
		}
		*m = memory{}
	}
	if a.Interval > 0 {
		e.weight = max(e.weight, float32(min(c.span/float64(a.Interval), maxCopyRequests*c.unit)))
		e.admitted = true
	} else if a.Page != 0 {
		c.weighPage(a.Page, e.weight)
	}
	r := c.entries.alloc(e)
	c.entries.push(&c.window, r)
	c.index[a.Key] = r
	c.used += a.Size
	c.windowUsed += a.Size
	c.evicted.reserve(historyRatio * len(c.index))
	c.pages.reserve(len(c.index) / 4)

	for float64(c.windowUsed) > c.windowShare*float64(c.capacity) && c.window.oldest != r {
		c.rerank(c.window.oldest)
	}
	c.demoteSilent()
	return c.Resize(c.capacity, victims)
}

func (c *pairLFU) Touch(a Access) {
	r, held := c.index[a.Key]
	if !held {
		return
	}
	c.advance(a.Now)
	e := c.entries.at(r)
	e.weight += float32(c.unit)
	e.lastUnit = float32(c.unit)
	if e.rank == inWindow {
		c.entries.renew(&c.window, r)
	} else {
		e.admitted = true
	}
	if a.Page != 0 && !e.spare {
		e.page = a.Page
		c.weighPage(a.Page, e.weight)
	}
}

// weighPage nudges a page's weight toward that of one of its objects. It settles
// at their median, which neither widely shared objects nor one-off ones can sway.
func (c *pairLFU) weighPage(page uint64, weight float32) {
	const step = 1.03
	m := c.pages.claim(page)
	if m.weight == 0 {
		m.weight = float32(c.unit)
	}
	m.weight = min(max(weight, m.weight/step), m.weight*step)
}

// advance moves the policy's clock on by one request.
func (c *pairLFU) advance(now time.Duration) {
	const fewestObjects = 16
	if len(c.index) > 0 && now > c.lastAccess {
		c.span += float64(now-c.lastAccess) * c.unit
	}
	c.lastAccess = max(c.lastAccess, now)
	c.unit += c.unit * (math.Ln2 / halfLife) / float64(max(len(c.index), fewestObjects))
	if c.unit > rescaleAt {
		c.rescale()
	}
}

func (c *pairLFU) rescale() {
	const factor = 1.0 / rescaleAt
	c.unit *= factor
	c.span *= factor
	c.bar *= factor
	c.evicted.scale(factor)
	c.passed.scale(factor)
	c.pages.scale(factor)
	for r := c.window.oldest; r != 0; r = c.entries.nodes[r].newer {
		c.entries.at(r).scale(factor)
	}
	old := c.ranks
	c.ranks = [ranks]queue{}
	for _, q := range old {
		for r := q.oldest; r != 0; {
			next := c.entries.nodes[r].newer
			c.entries.at(r).scale(factor)
			c.enqueue(r)
			r = next
		}
	}
}

// adaptWindow learns from a miss on an object that had only just been evicted:
// a little more room in the part that it left would have made it a hit.
func (c *pairLFU) adaptWindow(departure uint32, size int64) {
	if c.departuresSince(departure) > margin*float64(len(c.index)) {
		return
	}
	step := float64(size) / float64(max(c.capacity, 1))
	if departure&1 == 1 {
		step = -step
	}
	c.windowShare = min(max(c.windowShare+step/8, minWindow), maxWindow)
}

// departuresSince counts those from the same part.
func (c *pairLFU) departuresSince(departure uint32) float64 {
	return float64((c.departures[departure&1]<<1 - departure&^1) >> 1)
}

// standing is what an object's weight is worth, lifted by its page and lowered by
// its silence.
func (c *pairLFU) standing(e *lfuEntry) float32 {
	weight := e.weight
	if e.page != 0 {
		if m := c.pages.find(e.page); m != nil && m.weight > weight {
			weight = min(m.weight, pageLift*weight)
		}
	}
	if overdue := c.overdue(e); overdue > 0 {
		// The chance of such a silence, if the object were as popular as before.
		weight *= float32(math.Exp(-overdue))
	}
	return weight * c.price(e.size, e.spare)
}

// overdue is how many requests beyond patience were expected since the last.
func (c *pairLFU) overdue(e *lfuEntry) float64 {
	requests, growth := float64(e.weight)/float64(e.lastUnit), c.unit/float64(e.lastUnit)
	if requests*(growth-1) <= patience {
		return 0 // and so is the logarithm
	}
	return requests*math.Log(growth) - patience
}

// demoteSilent checks the next few entries in turn, since one that was popular
// would not come up for eviction for many half-lives.
func (c *pairLFU) demoteSilent() {
	for range 2 {
		c.hand = c.hand%ref(len(c.entries.nodes)-1) + 1
		// A free node has rank 0.
		if e := c.entries.at(c.hand); e.rank > 0 && c.overdue(e) > 0 {
			c.rerank(c.hand)
		}
	}
}

func rankOf(weight float32) int16 { return int16(math.Float32bits(weight) >> rankShift) }

func (c *pairLFU) enqueue(r ref) {
	e := c.entries.at(r)
	e.rank = rankOf(c.standing(e))
	c.entries.push(&c.ranks[e.rank], r)
	c.lowest = min(c.lowest, int(e.rank))
}

func (c *pairLFU) dequeue(r ref) {
	e := c.entries.at(r)
	if e.rank == inWindow {
		c.entries.unlink(&c.window, r)
		c.windowUsed -= e.size
	} else {
		c.entries.unlink(&c.ranks[e.rank], r)
	}
}

func (c *pairLFU) rerank(r ref) {
	c.dequeue(r)
	c.enqueue(r)
}

// victim returns the lightest entry outside the window, or else the oldest in
// it, or 0.
func (c *pairLFU) victim() ref {
	for c.lowest < ranks {
		r := c.ranks[c.lowest].oldest
		switch {
		case r == 0:
			c.lowest++
		case int(rankOf(c.standing(c.entries.at(r)))) > c.lowest:
			c.rerank(r)
		default:
			return r
		}
	}
	return c.window.oldest
}

// threshold is the standing that an object needs to stay.
func (c *pairLFU) threshold() float32 {
	if r := c.victim(); r != 0 {
		return c.standing(c.entries.at(r))
	}
	return 0
}

func (c *pairLFU) Remove(key uint64) {
	if r, held := c.index[key]; held {
		c.drop(r)
	}
}

// drop remembers the object's weight, so that one that is purged or replaced
// does not have to earn its place again.
func (c *pairLFU) drop(r ref) {
	e := *c.entries.at(r)
	c.dequeue(r)
	c.entries.release(r)
	c.used -= e.size
	delete(c.index, e.key)
	if e.spare {
		c.passed.claim(e.key).weight = e.weight
	} else {
		c.remember(e.key, &e)
	}
}

func (c *pairLFU) remember(key uint64, e *lfuEntry) {
	var part uint32
	if e.admitted {
		part = 1
	}
	c.departures[part] += uint32(max(float64(e.size)*float64(len(c.index))/float64(max(c.used, e.size, 1)), 1))
	m := c.evicted.claim(key)
	m.weight, m.departure = e.weight, c.departures[part]<<1|part
}

func (c *pairLFU) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	for c.used > c.capacity {
		r := c.victim()
		e := c.entries.at(r)
		if victims = append(victims, e.key); e.rank != inWindow {
			c.bar = max(c.bar, c.standing(e))
		}
		c.drop(r)
	}
	return victims
}

// VictimAge is the mean time between the requests of a large object that is
// worth as much as the next victim.
func (c *pairLFU) VictimAge(now time.Duration) time.Duration {
	if len(c.index) == 0 {
		return 0
	}
	const longest = 1 << 62
	span := c.span + float64(max(now-c.lastAccess, 0))*c.unit
	return time.Duration(min(span/max(float64(c.threshold()), math.SmallestNonzeroFloat32), longest))
}

func (c *pairLFU) Used() int64 { return c.used }
