package eviction

import (
	"cmp"
	"time"
)

// generational is an LRU list in two parts. Objects start in the young
// generation, which is evicted first. A second request promotes them, and what
// overflows the old generation becomes the newest of the young.
type generational struct {
	twoQueues
	// split is the old generation's share of the capacity or, if byEntries, of
	// the objects held.
	split     float64
	byEntries bool
	// history is the number of victims remembered for each object held. One
	// that returns starts in the old generation.
	history float64
	ghosts  ghosts
}

func newGenerational(o Options) *generational {
	return &generational{twoQueues: newTwoQueues(o), split: cmp.Or(o.GenerationSplit, 0.5)}
}

func newGP2(o Options) Policy { return newGenerational(o) }

func (c *generational) Add(a Access, victims []uint64) []uint64 {
	entry := queuedEntry{key: a.Key, size: a.Size, lastUsed: a.Now}
	if _, held := c.index[a.Key]; held || c.ghosts.forget(a.Key) {
		entry.generation = old
		c.Remove(a.Key)
	}
	if a.Size > c.capacity {
		return append(victims, a.Key)
	}
	victims = c.shrink(c.capacity-a.Size, victims)
	c.insert(entry)
	c.demote()
	return victims
}

func (c *generational) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		c.entries.at(r).lastUsed = a.Now
		c.move(r, old)
		c.demote()
	}
}

func (c *generational) demote() {
	for q := &c.queues[old]; ; c.move(q.oldest, young) {
		part, whole := q.size, c.capacity
		if c.byEntries {
			part, whole = q.count, int64(len(c.index))
		}
		if float64(part) <= c.split*float64(whole) {
			return
		}
	}
}

func (c *generational) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	victims = c.shrink(c.capacity, victims)
	c.demote()
	return victims
}

func (c *generational) shrink(limit int64, victims []uint64) []uint64 {
	for c.Used() > limit {
		key := c.entries.at(c.oldest(young)).key
		if c.history > 0 {
			c.ghosts.remember(key, int(c.history*float64(len(c.index))))
		}
		c.Remove(key)
		victims = append(victims, key)
	}
	return victims
}

func (c *generational) VictimAge(now time.Duration) time.Duration {
	return c.idle(c.oldest(young), now)
}
