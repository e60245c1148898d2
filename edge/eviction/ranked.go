package eviction

import (
	"cmp"
	"time"
)

// ranked evicts the object of lowest priority, and among equals the one that
// has gone longest without a request. A policy supplies the score.
type ranked struct {
	score func(*rankedEntry) float64
	// ages adds to each score the priority of the last victim before the
	// object's request, so that past popularity is overtaken in time.
	ages bool
	// refuses lets a new object be its own victim.
	refuses bool

	capacity, used int64
	index          map[uint64]ref
	entries        arena[rankedEntry]
	heap           []rank
	floor          float64
	requests       uint64
}

type rankedEntry struct {
	key                         uint64
	size, bytes, count, nextUse int64
	cost, lastUsed              time.Duration
	floor                       float64
	position                    int32
}

type rank struct {
	priority float64
	request  uint64
	entry    ref
}

func (r rank) before(other rank) bool {
	return r.priority < other.priority || r.priority == other.priority && r.request < other.request
}

func newRanked(o Options, score func(*rankedEntry) float64) *ranked {
	return &ranked{score: score, capacity: o.Capacity, index: map[uint64]ref{}}
}

// length is the size in bytes, at least 1 so that it can divide.
func (a Access) length() int64 { return max(cmp.Or(a.Bytes, a.Size), 1) }

func (c *ranked) Add(a Access, victims []uint64) []uint64 {
	entry := rankedEntry{key: a.Key, size: a.Size, bytes: a.length(), cost: a.Cost}
	if r, held := c.index[a.Key]; held {
		entry.count = c.entries.at(r).count
		c.Remove(a.Key)
	}
	if a.Size > c.capacity {
		return append(victims, a.Key)
	}
	if !c.refuses {
		victims = c.shrink(c.capacity-a.Size, victims)
	}
	entry.position = int32(len(c.heap))
	r := c.entries.alloc(entry)
	c.heap = append(c.heap, rank{entry: r})
	c.index[a.Key] = r
	c.used += a.Size
	c.request(c.entries.at(r), a)
	return c.shrink(c.capacity, victims)
}

func (c *ranked) Touch(a Access) {
	if r, held := c.index[a.Key]; held {
		c.request(c.entries.at(r), a)
	}
}

func (c *ranked) request(e *rankedEntry, a Access) {
	e.count++
	e.lastUsed, e.nextUse, e.floor = a.Now, a.NextUse, c.floor
	c.requests++
	c.heap[e.position].request = c.requests
	c.rescore(e)
}

func (c *ranked) rescore(e *rankedEntry) {
	c.heap[e.position].priority = e.floor + c.score(e)
	c.settle(int(e.position))
}

func (c *ranked) Remove(key uint64) {
	r, held := c.index[key]
	if !held {
		return
	}
	e := c.entries.at(r)
	last := len(c.heap) - 1
	c.heap[e.position] = c.heap[last]
	c.heap = c.heap[:last]
	if int(e.position) < last {
		c.settle(int(e.position))
	}
	c.used -= e.size
	delete(c.index, key)
	c.entries.release(r)
}

// settle moves the rank at position i up or down to its place. It is not
// container/heap's Fix, which would cost an interface call at every step.
func (c *ranked) settle(i int) {
	moving := c.heap[i]
	for i > 0 && moving.before(c.heap[(i-1)/2]) {
		c.put(i, c.heap[(i-1)/2])
		i = (i - 1) / 2
	}
	for child := 2*i + 1; child < len(c.heap); child = 2*i + 1 {
		if child+1 < len(c.heap) && c.heap[child+1].before(c.heap[child]) {
			child++
		}
		if !c.heap[child].before(moving) {
			break
		}
		c.put(i, c.heap[child])
		i = child
	}
	c.put(i, moving)
}

func (c *ranked) put(i int, r rank) {
	c.heap[i] = r
	c.entries.at(r.entry).position = int32(i)
}

func (c *ranked) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	return c.shrink(c.capacity, victims)
}

func (c *ranked) shrink(limit int64, victims []uint64) []uint64 {
	for c.used > limit {
		if c.ages {
			c.floor = max(c.floor, c.heap[0].priority)
		}
		key := c.entries.at(c.heap[0].entry).key
		c.Remove(key)
		victims = append(victims, key)
	}
	return victims
}

func (c *ranked) VictimAge(now time.Duration) time.Duration {
	if len(c.heap) == 0 {
		return 0
	}
	return max(now-c.entries.at(c.heap[0].entry).lastUsed, 0)
}

func (c *ranked) Used() int64 { return c.used }
