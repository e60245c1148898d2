package eviction

// An Appraiser is a Policy that can tell whether an object is worth its room
// before its bytes are at hand. It also takes spare copies, of objects that
// another cache of the cluster holds. Such a copy saves a hop, where the first
// saves a miss.
type Appraiser interface {
	Policy
	// Admits reports whether an object that has just missed is worth storing. If
	// not, it counts the request, in place of Add.
	Admits(a Access) bool
	// Passed counts a request that another cache has answered.
	Passed(a Access)
	// Wants reports whether, for the requests passed so far, a spare copy is
	// worth the room that it would take.
	Wants(a Access) bool
}

// roomy is the share of the capacity up to which a newcomer displaces nothing.
// The rest is free now and then even in a full cache, after a large victim.
const roomy = 0.9

// hopRequestBytes is about how many bytes cost two edges as much work as one more
// request between them.
const hopRequestBytes = 16 << 10

const (
	// An object below largeObject is always admitted, since trying it costs little.
	largeObject = 32 << 10
	// A window that has grown to wideWindow shows that new objects soon get hits.
	wideWindow = 0.05
	// To swap a large object for its like gains no hits, and leaves as much garbage.
	clearlyBetter = 4.0 / 3
)

// Admits refuses a large object that would only pass through the window. One that
// is asked for again at once gets in, so a sudden favourite misses twice at most.
func (c *pairLFU) Admits(a Access) bool {
	const fewestDepartures = 16
	if a.Size < largeObject || c.hasRoomFor(a.Size) || c.windowShare > wideWindow {
		return true
	}
	e := lfuEntry{page: a.Page, size: a.Size, weight: float32(c.unit), lastUnit: float32(c.unit)}
	m := c.evicted.find(a.Key)
	if m != nil {
		e.weight += m.weight
	}
	if c.standing(&e) >= clearlyBetter*c.bar || m != nil && c.departuresSince(m.departure) <= max(margin*float64(len(c.index)), fewestDepartures) {
		return true
	}
	if m != nil {
		c.adaptWindow(m.departure, a.Size)
	}
	if c.advance(a.Now); a.Page != 0 {
		c.weighPage(a.Page, e.weight)
	}
	c.remember(a.Key, &e)
	c.demoteSilent()
	// Only admissions can show that the bar is still right.
	c.bar *= 1 - min(float32(a.Size)/float32(c.capacity), 1)
	return false
}

func (c *pairLFU) hasRoomFor(size int64) bool {
	return float64(c.used+size) <= roomy*float64(c.capacity)
}

func (c *pairLFU) Passed(a Access) {
	c.advance(a.Now)
	c.passed.reserve(historyRatio * len(c.index))
	c.passed.claim(a.Key).weight += float32(c.unit)
}

func (c *pairLFU) Wants(a Access) bool {
	m := c.passed.find(a.Key)
	if m == nil || c.hopPrice == 0 {
		return false
	}
	return c.hasRoomFor(a.Size) || a.Size <= c.capacity && m.weight*c.price(a.Size, true) > max(c.threshold(), c.bar)
}

// addSpare skips the window: the copy has earned its place already, or takes a free one.
func (c *pairLFU) addSpare(a Access) {
	e := lfuEntry{key: a.Key, size: a.Size, weight: float32(c.unit), lastUnit: float32(c.unit), spare: true}
	if m := c.passed.find(a.PassedAs); m != nil {
		e.weight = max(e.weight, m.weight)
	}
	r := c.entries.alloc(e)
	c.enqueue(r)
	c.index[a.Key] = r
	c.used += a.Size
}

// price is what a hit saves, for each unit of capacity that the object takes.
func (c *pairLFU) price(size int64, spare bool) float32 {
	if spare {
		return c.hopPrice * (1 + min(c.requestBytes, hopRequestBytes)/float32(max(size, 1)))
	}
	return 1 + c.requestBytes/float32(max(size, 1))
}
