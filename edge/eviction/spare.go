package eviction

// An Appraiser is a Policy that can weigh a spare copy against what it holds. A
// spare copy is one of an object that another cache of the cluster holds: it
// saves a hop, where the first copy saves a miss.
type Appraiser interface {
	Policy
	// Passed counts a request that another cache has answered.
	Passed(a Access)
	// Wants reports whether, for the requests passed so far, a spare copy is
	// worth the room that it would take.
	Wants(a Access) bool
}

// roomy is the share of the capacity up to which a spare copy displaces nothing.
// The rest is free now and then even in a full cache, after a large victim.
const roomy = 0.9

// hopRequestBytes is about how many bytes cost two edges as much work as one more
// request between them.
const hopRequestBytes = 16 << 10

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
	return float64(c.used+a.Size) <= roomy*float64(c.capacity) ||
		a.Size <= c.capacity && m.weight*c.price(a.Size, true) > c.threshold()
}

// addSpare skips the window: the copy has earned its place already, or takes a free one.
func (c *pairLFU) addSpare(a Access) {
	e := lfuEntry{key: a.Key, size: a.Size, weight: float32(c.unit), lastUnit: float32(c.unit), spare: true}
	if m := c.passed.find(a.SpareOf); m != nil {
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
