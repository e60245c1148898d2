package eviction

import "time"

// lru evicts the object that has gone longest without a request.
type lru struct {
	capacity, used int64
	index          map[uint64]ref
	entries        arena[lruEntry]
	order          queue
}

type lruEntry struct {
	key      uint64
	size     int64
	lastUsed time.Duration
}

func newLRU(o Options) Policy {
	return &lru{capacity: o.Capacity, index: map[uint64]ref{}}
}

func (c *lru) Add(a Access, victims []uint64) []uint64 {
	c.Remove(a.Key)
	if a.Size > c.capacity {
		return append(victims, a.Key)
	}
	r := c.entries.alloc(lruEntry{key: a.Key, size: a.Size, lastUsed: a.Now})
	c.entries.push(&c.order, r)
	c.index[a.Key] = r
	c.used += a.Size
	return c.Resize(c.capacity, victims)
}

func (c *lru) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		c.entries.at(r).lastUsed = a.Now
		c.entries.renew(&c.order, r)
	}
}

func (c *lru) Remove(key uint64) {
	r, held := c.index[key]
	if !held {
		return
	}
	c.used -= c.entries.at(r).size
	delete(c.index, key)
	c.entries.unlink(&c.order, r)
	c.entries.release(r)
}

func (c *lru) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	for c.used > c.capacity {
		key := c.entries.at(c.order.oldest).key
		c.Remove(key)
		victims = append(victims, key)
	}
	return victims
}

func (c *lru) VictimAge(now time.Duration) time.Duration {
	if c.order.oldest == 0 {
		return 0
	}
	return max(now-c.entries.at(c.order.oldest).lastUsed, 0)
}

func (c *lru) Used() int64 { return c.used }
