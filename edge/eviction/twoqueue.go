package eviction

import "time"

// twoQueues is the bookkeeping of policies that try objects out in a young
// queue and keep the proven ones in an old queue.
type twoQueues struct {
	capacity int64
	index    map[uint64]ref
	entries  arena[queuedEntry]
	queues   [2]countedQueue
}

type generation uint8

const (
	young generation = iota
	old
)

type countedQueue struct {
	queue
	count, size int64
}

type queuedEntry struct {
	key        uint64
	size       int64
	lastUsed   time.Duration
	generation generation
	hits       uint8
}

func newTwoQueues(o Options) twoQueues {
	return twoQueues{capacity: o.Capacity, index: map[uint64]ref{}}
}

func (c *twoQueues) insert(e queuedEntry) {
	r := c.entries.alloc(e)
	c.index[e.key] = r
	c.enter(r, e.generation)
}

// enter makes r, which is in no queue, the newest of a generation.
func (c *twoQueues) enter(r ref, g generation) {
	e, q := c.entries.at(r), &c.queues[g]
	e.generation = g
	q.count++
	q.size += e.size
	c.entries.push(&q.queue, r)
}

func (c *twoQueues) leave(r ref) {
	e := c.entries.at(r)
	q := &c.queues[e.generation]
	q.count--
	q.size -= e.size
	c.entries.unlink(&q.queue, r)
}

func (c *twoQueues) move(r ref, g generation) {
	c.leave(r)
	c.enter(r, g)
}

// oldest returns the oldest of a generation, or of the other if it is empty.
func (c *twoQueues) oldest(g generation) ref {
	if r := c.queues[g].oldest; r != 0 {
		return r
	}
	return c.queues[old-g].oldest
}

func (c *twoQueues) idle(r ref, now time.Duration) time.Duration {
	if r == 0 {
		return 0
	}
	return max(now-c.entries.at(r).lastUsed, 0)
}

func (c *twoQueues) Remove(key uint64) {
	if r, held := c.index[key]; held {
		c.leave(r)
		delete(c.index, key)
		c.entries.release(r)
	}
}

func (c *twoQueues) Used() int64 { return c.queues[young].size + c.queues[old].size }

// ghosts remembers the keys of the latest victims. The zero value is empty.
type ghosts struct {
	index map[uint64]ref
	keys  arena[uint64]
	order queue
}

// remember adds a key that is not there, and forgets the oldest beyond limit.
func (g *ghosts) remember(key uint64, limit int) {
	if g.index == nil {
		g.index = map[uint64]ref{}
	}
	r := g.keys.alloc(key)
	g.keys.push(&g.order, r)
	g.index[key] = r
	for len(g.index) > limit {
		g.forget(*g.keys.at(g.order.oldest))
	}
}

// forget reports whether the key was remembered.
func (g *ghosts) forget(key uint64) bool {
	r, found := g.index[key]
	if found {
		delete(g.index, key)
		g.keys.unlink(&g.order, r)
		g.keys.release(r)
	}
	return found
}
