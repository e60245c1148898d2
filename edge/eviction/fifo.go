package eviction

// fifo evicts in order of arrival: it is lru with a queue that hits leave alone.
type fifo struct{ lru }

func newFIFO(o Options) Policy {
	return &fifo{lru{capacity: o.Capacity, index: map[uint64]ref{}}}
}

func (c *fifo) Add(a Access, victims []uint64) []uint64 {
	r, held := c.index[a.Key]
	if !held || a.Size > c.capacity {
		return c.lru.Add(a, victims)
	}
	e := c.entries.at(r)
	c.used += a.Size - e.size
	e.size, e.lastUsed = a.Size, a.Now
	return c.Resize(c.capacity, victims)
}

func (c *fifo) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		c.entries.at(r).lastUsed = a.Now
	}
}
