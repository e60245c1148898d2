package eviction

import "time"

// s3fifo is S3-FIFO. A new object passes through a small queue, and reaches the
// main one only if it is hit there or returns soon after its eviction. In the
// main queue, each hit buys another round.
type s3fifo struct {
	twoQueues
	ghosts ghosts
}

const (
	s3SmallShare = 0.1
	s3MaxHits    = 3
	// s3MaxSpared bounds the search for one victim, which would otherwise go
	// round the whole cache when everything has been hit.
	s3MaxSpared = 4096
)

func newS3FIFO(o Options) Policy { return &s3fifo{twoQueues: newTwoQueues(o)} }

func (c *s3fifo) Add(a Access, victims []uint64) []uint64 {
	if a.Size > c.capacity {
		c.Remove(a.Key)
		return append(victims, a.Key)
	}
	if r, held := c.index[a.Key]; held {
		e := c.entries.at(r)
		c.queues[e.generation].size += a.Size - e.size
		e.size = a.Size
		c.Touch(a)
		return c.shrink(c.capacity, victims)
	}
	entry := queuedEntry{key: a.Key, size: a.Size, lastUsed: a.Now}
	if c.ghosts.forget(a.Key) {
		entry.generation = old
	}
	victims = c.shrink(c.capacity-a.Size, victims)
	c.insert(entry)
	return victims
}

func (c *s3fifo) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		e := c.entries.at(r)
		e.lastUsed, e.hits = a.Now, min(e.hits+1, s3MaxHits)
	}
}

func (c *s3fifo) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	return c.shrink(c.capacity, victims)
}

func (c *s3fifo) shrink(limit int64, victims []uint64) []uint64 {
	for c.Used() > limit {
		victim := *c.entries.at(c.nextVictim())
		if victim.generation == young {
			c.ghosts.remember(victim.key, int((1-s3SmallShare)*float64(len(c.index))))
		}
		c.Remove(victim.key)
		victims = append(victims, victim.key)
	}
	return victims
}

func (c *s3fifo) nextVictim() ref {
	for range s3MaxSpared {
		r := c.candidate()
		switch e := c.entries.at(r); {
		case e.hits == 0:
			return r
		case e.generation == young:
			e.hits = 0
		default:
			e.hits--
		}
		c.move(r, old)
	}
	return c.candidate()
}

func (c *s3fifo) candidate() ref {
	if float64(c.queues[young].size) >= s3SmallShare*float64(c.capacity) {
		return c.oldest(young)
	}
	return c.oldest(old)
}

func (c *s3fifo) VictimAge(now time.Duration) time.Duration { return c.idle(c.candidate(), now) }
