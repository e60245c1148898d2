package eviction

import (
	"slices"
	"time"
)

// Pages come from untrusted Referers, so group memberships are bounded. Past a
// bound, an object simply joins no further group.
const (
	maxGroupsOfObject    = 8192
	membershipsPerObject = 64
	spareMemberships     = 1 << 16
)

// pairLRU is the replacement rule of Tariki, Misumi and Kamiyama. The LRU list
// holds single objects and co-occurring groups; an object counts the entries
// that name it and goes when none is left.
//
// A group is the held objects that were asked for one page. It stands for all
// the pairs among them, and so leaves the list one member at a time.
type pairLRU struct {
	capacity, used int64
	objects        map[uint64]*pairObject
	groups         map[uint64]*pairGroup
	entries        arena[pairEntry]
	order          queue
	members        arena[membership]
	memberships    int
}

// pairEntry names an object or a group.
type pairEntry struct {
	object   *pairObject
	group    *pairGroup
	lastUsed time.Duration
}

type pairObject struct {
	key    uint64
	size   int64
	entry  ref // 0 once popped
	count  int
	groups []ref // memberships
}

type pairGroup struct {
	page  uint64
	entry ref // 0 once popped
	// counted members have this group in their count. Lapsed ones were popped
	// with it, and are held for the sake of other entries.
	counted, lapsed queue
}

type membership struct {
	object *pairObject
	group  *pairGroup
	lapsed bool
}

func newPairLRU(o Options) Policy {
	return &pairLRU{capacity: o.Capacity, objects: map[uint64]*pairObject{}, groups: map[uint64]*pairGroup{}}
}

func (c *pairLRU) Add(a Access, victims []uint64) []uint64 {
	if a.Size > c.capacity {
		c.Remove(a.Key)
		return append(victims, a.Key)
	}
	o := c.objects[a.Key]
	if o == nil {
		o = &pairObject{key: a.Key}
		c.objects[a.Key] = o
	}
	c.used += a.Size - o.size
	o.size = a.Size
	c.request(o, a)
	return c.Resize(c.capacity, victims)
}

func (c *pairLRU) Touch(a Access) {
	if o := c.objects[a.Key]; o != nil {
		c.request(o, a)
	}
}

// request refreshes the object's groups and then its own entry, adding any that
// are missing.
func (c *pairLRU) request(o *pairObject, a Access) {
	member := a.Page == 0
	for _, r := range o.groups {
		g := c.members.at(r).group
		member = member || g.page == a.Page
		c.refreshGroup(g, a.Now)
	}
	if !member {
		c.join(o, a)
	}
	if o.entry == 0 {
		o.count++
	}
	o.entry = c.refresh(o.entry, pairEntry{object: o, lastUsed: a.Now})
}

func (c *pairLRU) refresh(r ref, e pairEntry) ref {
	if r == 0 {
		r = c.entries.alloc(e)
		c.entries.push(&c.order, r)
		return r
	}
	c.entries.at(r).lastUsed = e.lastUsed
	c.entries.renew(&c.order, r)
	return r
}

func (c *pairLRU) refreshGroup(g *pairGroup, now time.Duration) {
	for r := g.lapsed.oldest; r != 0; r = g.lapsed.oldest {
		c.members.unlink(&g.lapsed, r)
		c.members.push(&g.counted, r)
		m := c.members.at(r)
		m.lapsed = false
		m.object.count++
	}
	g.entry = c.refresh(g.entry, pairEntry{group: g, lastUsed: now})
}

func (c *pairLRU) join(o *pairObject, a Access) {
	if len(o.groups) >= maxGroupsOfObject || c.memberships >= spareMemberships+membershipsPerObject*len(c.objects) {
		return
	}
	g := c.groups[a.Page]
	if g == nil {
		g = &pairGroup{page: a.Page}
		c.groups[a.Page] = g
	}
	r := c.members.alloc(membership{object: o, group: g})
	c.members.push(&g.counted, r)
	c.memberships++
	o.groups = append(o.groups, r)
	o.count++
	c.refreshGroup(g, a.Now)
}

func (c *pairLRU) Remove(key uint64) {
	o := c.objects[key]
	if o == nil {
		return
	}
	for _, r := range slices.Backward(o.groups) {
		c.leave(r)
	}
	c.dropEntry(&o.entry)
	c.used -= o.size
	delete(c.objects, key)
}

func (c *pairLRU) leave(r ref) {
	m := *c.members.at(r)
	g := m.group
	if m.lapsed {
		c.members.unlink(&g.lapsed, r)
	} else {
		c.members.unlink(&g.counted, r)
	}
	c.members.release(r)
	c.memberships--
	if g.counted.oldest == 0 {
		c.dropEntry(&g.entry)
		if g.lapsed.oldest == 0 {
			delete(c.groups, g.page)
		}
	}
}

func (c *pairLRU) dropEntry(r *ref) {
	if *r != 0 {
		c.entries.unlink(&c.order, *r)
		c.entries.release(*r)
		*r = 0
	}
}

func (c *pairLRU) Resize(capacity int64, victims []uint64) []uint64 {
	c.capacity = max(capacity, 0)
	for c.used > c.capacity {
		o := c.pop()
		if o.count--; o.count == 0 {
			c.Remove(o.key)
			victims = append(victims, o.key)
		}
	}
	return victims
}

// pop takes one object out of the oldest entry.
func (c *pairLRU) pop() *pairObject {
	e := *c.entries.at(c.order.oldest)
	if e.object != nil {
		c.dropEntry(&e.object.entry)
		return e.object
	}
	g := e.group
	r := g.counted.oldest
	c.members.unlink(&g.counted, r)
	c.members.push(&g.lapsed, r)
	if g.counted.oldest == 0 {
		c.dropEntry(&g.entry)
	}
	m := c.members.at(r)
	m.lapsed = true
	return m.object
}

func (c *pairLRU) VictimAge(now time.Duration) time.Duration {
	if c.order.oldest == 0 {
		return 0
	}
	return max(now-c.entries.at(c.order.oldest).lastUsed, 0)
}

func (c *pairLRU) Used() int64 { return c.used }
