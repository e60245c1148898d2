package sim

import (
	"cmp"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/worth"
	"github.com/covey-cdn/covey/loadgen/internal/tally"
	"github.com/covey-cdn/covey/placement"
)

// hitMS is how long a hit is taken to last.
const hitMS = 1

type edge struct {
	id     string
	index  int
	policy eviction.Policy
	// disk is nil if the edge has none.
	disk *disk
	// held marks the objects in memory or on disk, and resident those in memory.
	held, resident bitset
	// spare marks those held that the placer does not know of. They are never on disk.
	spare bitset
	// requests counts those since the last report.
	requests int64
}

// openView is a view whose last request is still to come.
type openView struct {
	entry    *edge
	outcomes []outcome
}

type outcome struct {
	edge   int
	object int32
	from   tier
	hopped bool
}

// tier is where a request was answered.
type tier uint8

const (
	fromOrigin tier = iota
	fromMemory
	fromDisk
)

type bitset []uint64

func (b bitset) has(i int32) bool { return b[i>>6]&(1<<(i&63)) != 0 }
func (b bitset) set(i int32)      { b[i>>6] |= 1 << (i & 63) }
func (b bitset) clear(i int32)    { b[i>>6] &^= 1 << (i & 63) }

// cluster is the state of one run. What an edge holds is decided by its eviction
// policy and its disk alone; the placer only hears of it, as a coordinator does.
type cluster struct {
	trace    *Trace
	config   Config
	capacity int64
	placer   *placement.Placer
	edges    []*edge
	byID     map[string]*edge
	arrivals *rand.Rand
	// scale is nil unless the edges have disks that package worth runs.
	scale    *worth.Scale
	diskSize int64

	now      time.Duration
	open     map[int32]openView
	ended    int
	position int
	// future and upcoming give the next use by request and by object. They are nil
	// unless the eviction is offline.
	future, upcoming []int64

	tally               *tally.Tally
	moved               int64
	diskHits, written   int64
	totalMS, totalBytes float64

	plan    []placement.Decision
	victims []uint64
	spare   []outcome
}

func newCluster(t *Trace, config Config) (*cluster, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	placer, err := placement.New(config.Placement, config.PlacementOptions)
	if err != nil {
		return nil, err
	}
	c := &cluster{
		trace: t, config: config, capacity: config.Cache.Of(t.set), placer: placer,
		byID: map[string]*edge{}, open: map[int32]openView{},
		arrivals: rand.New(rand.NewPCG(config.Seed, 0x5eed)),
	}
	if config.hasDisk() {
		if c.diskSize = config.Disk.Of(t.set); config.PlainDisk {
			c.capacity = c.diskSize
		} else {
			c.scale = worth.NewScale(config.EvictionOptions.RequestBytes)
		}
	}
	for range config.Edges {
		if err := c.addEdge(); err != nil {
			return nil, err
		}
	}
	placer.SetEdges(c.members())
	if config.Placement == "cooccur-basic" {
		// The published rule is given the list. The others learn it view by view.
		for _, page := range t.listed {
			placer.Link(page.page, page.ids...)
		}
	}
	if eviction.Offline(config.Eviction) {
		c.future, c.upcoming = t.future(), make([]int64, len(t.objects))
	}
	c.resetFigures()
	return c, nil
}

func (c *cluster) addEdge() error {
	options := c.config.EvictionOptions
	options.Capacity = c.capacity
	if c.config.Cache.Unit != Bytes {
		options.RequestBytes = 0
	}
	if c.scale != nil {
		options.HopPrice = cmp.Or(options.HopPrice, readPrice)
	}
	policy, err := eviction.New(c.config.Eviction, options)
	if err != nil {
		return err
	}
	index := len(c.byID)
	// The IDs are those of a demo cluster, so that hashing agrees with it.
	e := &edge{id: "e" + strconv.Itoa(index+1), index: index, policy: policy}
	words := len(c.trace.objects)/64 + 1
	e.held, e.resident, e.spare = make(bitset, words), make(bitset, words), make(bitset, words)
	if c.scale != nil {
		e.disk = newDisk(c.diskSize, c.capacity, c.scale)
	}
	c.edges = append(c.edges, e)
	c.byID[e.id] = e
	return nil
}

func (c *cluster) members() []placement.Edge {
	members := make([]placement.Edge, len(c.edges))
	for i, e := range c.edges {
		if members[i] = (placement.Edge{ID: e.id, Capacity: c.capacity}); e.disk != nil {
			members[i].Capacity += c.diskSize
		}
	}
	return members
}

func (c *cluster) resetFigures() {
	c.tally = tally.New(len(c.edges))
	c.moved, c.diskHits, c.written, c.totalMS, c.totalBytes = 0, 0, 0, 0, 0
}

func (c *cluster) replay(s step) {
	c.now = s.at
	v, begun := c.open[s.view]
	if !begun {
		if int(s.view) == c.config.Skip {
			c.resetFigures()
		}
		v = openView{entry: c.edges[c.arrivals.IntN(len(c.edges))], outcomes: c.spare[:0]}
		c.spare = nil
	}
	r := placement.Request{Page: s.page, Site: s.site, Asker: v.entry.id}
	if c.trace.drawn {
		c.placer.Link(s.page, s.ids...)
		c.plan = c.placer.Plan(r, s.ids, c.plan[:0])
	} else {
		r.Object = s.ids[0]
		c.plan = append(c.plan[:0], c.placer.Place(r))
		c.placer.Link(s.page, r.Object)
	}
	e := v.entry
	for i, object := range s.objects {
		if id := c.plan[i].Edge; id != e.id {
			e = c.byID[id]
		}
		v.outcomes = append(v.outcomes, c.request(v.entry, e, object, s.page))
	}
	if !begun {
		c.placer.View(s.page, 1)
	}
	if s.last {
		c.endView(s.view, v.outcomes)
	} else {
		c.open[s.view] = v
	}
	c.settle()
}

func (c *cluster) endView(view int32, outcomes []outcome) {
	delete(c.open, view)
	c.ended++
	c.spare = outcomes
	if int(view) < c.config.Skip {
		return
	}
	for _, out := range outcomes {
		o := c.trace.objects[out.object]
		c.tally.Request(out.edge, o.size, out.from != fromOrigin)
		if out.hopped {
			c.tally.Hopped(o.size)
		}
		c.totalBytes += float64(o.size)
		c.totalMS += hitMS
		switch out.from {
		case fromOrigin:
			c.totalMS += o.ms
		case fromDisk:
			c.diskHits++
		}
	}
	c.tally.EndView()
}

// settle does what happens between views: reports, and background work.
func (c *cluster) settle() {
	for _, e := range c.edges {
		load := placement.Load{Requests: e.requests, VictimAge: e.policy.VictimAge(c.now)}
		if e.disk != nil {
			// As an edge reckons it, a disk keeps objects as much longer as it holds more.
			load.VictimAge = time.Duration(float64(load.VictimAge) * max(float64(e.disk.used)/float64(max(e.policy.Used(), 1)), 1))
		}
		c.placer.Report(e.id, load)
		e.requests = 0
	}
	c.placer.Tick(c.now)
	for _, order := range c.placer.Orders() {
		c.obey(order)
	}
}

// request has an object served that the placer expects at holder.
func (c *cluster) request(entry, holder *edge, object int32, page uint64) outcome {
	if c.config.Arrival != Random || entry == holder {
		c.promote(holder, object, page)
		return outcome{edge: holder.index, object: object, from: c.serve(holder, object, page)}
	}
	if entry.held.has(object) {
		return outcome{edge: entry.index, object: object, from: c.serve(entry, object, page)}
	}
	c.promote(holder, object, page)
	from := c.serve(holder, object, page)
	if policy, appraises := entry.policy.(eviction.Appraiser); appraises && c.keepsSpares() && holder.held.has(object) {
		a := c.access(object, page)
		wanted := policy.Wants(a)
		if policy.Passed(a); wanted {
			a.Spare, a.PassedAs = true, a.Key
			c.insert(entry, object, a)
		}
	}
	return outcome{edge: holder.index, object: object, from: from, hopped: true}
}

func (c *cluster) keepsSpares() bool {
	return c.placer.AllowsSpares() && c.config.EvictionOptions.HopPrice > 0
}

// promote makes a spare copy a first one, as an edge does when it is named the holder.
func (c *cluster) promote(e *edge, object int32, page uint64) {
	if e.spare.has(object) {
		c.insert(e, object, c.access(object, page))
	}
}

func (c *cluster) serve(e *edge, object int32, page uint64) tier {
	if c.future != nil {
		c.upcoming[object] = c.future[c.position]
		c.position++
	}
	e.requests++
	if c.config.RespectUncacheable && c.trace.objects[object].uncacheable {
		return fromOrigin
	}
	if e.disk != nil {
		e.disk.requested(c.trace.objects[object].id)
	}
	a := c.access(object, page)
	policy, appraises := e.policy.(eviction.Appraiser)
	switch {
	case e.resident.has(object):
		if e.policy.Touch(a); c.write(e, object) && appraises {
			e.policy.Remove(a.Key) // to add it at its new price
			c.insert(e, object, a)
		}
		return fromMemory
	case e.held.has(object):
		c.lift(e, object, a)
		return fromDisk
	case c.write(e, object):
		c.lift(e, object, a)
	case !appraises || policy.Admits(a):
		c.insert(e, object, a)
	}
	return fromOrigin
}

// lift gives an object that is on disk a place in memory too, if its requests are worth that.
func (c *cluster) lift(e *edge, object int32, a eviction.Access) {
	if policy, appraises := e.policy.(eviction.Appraiser); appraises {
		if policy.Passed(a); !policy.Wants(a) {
			return
		}
	}
	c.insert(e, object, a)
}

func (c *cluster) onDisk(e *edge, object int32) bool {
	return e.disk != nil && e.disk.row(c.trace.objects[object].id) != nil
}

// write offers an object to the edge's disk, and reports whether that has just taken it.
func (c *cluster) write(e *edge, object int32) bool {
	if e.disk == nil || e.spare.has(object) || c.onDisk(e, object) {
		return false
	}
	o := c.trace.objects[object]
	e.disk.written, e.disk.dropped = 0, e.disk.dropped[:0]
	e.disk.offer(object, o.id, o.size)
	c.written += e.disk.written
	for _, dropped := range e.disk.dropped {
		if !e.resident.has(dropped) {
			c.forget(e, dropped)
		}
	}
	taken := c.onDisk(e, object)
	if taken {
		c.hold(e, object, max(o.size, 1))
	}
	return taken
}

// hold tells the placer of a first copy, unless it knows.
func (c *cluster) hold(e *edge, object int32, size int64) {
	if !e.held.has(object) || e.spare.has(object) {
		e.held.set(object)
		e.spare.clear(object)
		c.placer.Inserted(e.id, c.trace.objects[object].id, size)
	}
}

// access keys an object by its index, which saves looking victims up.
func (c *cluster) access(object int32, page uint64) eviction.Access {
	o := c.trace.objects[object]
	a := eviction.Access{
		Key: uint64(object), Size: 1, Bytes: max(o.size, 1), Page: page, Now: c.now,
		Cost: time.Duration(o.ms * float64(time.Millisecond)),
	}
	if c.config.Cache.Unit == Bytes {
		a.Size = a.Bytes
	}
	if c.upcoming != nil {
		a.NextUse = c.upcoming[object]
	}
	return a
}

func (c *cluster) insert(e *edge, object int32, a eviction.Access) {
	if e.resident.set(object); a.Spare {
		e.held.set(object)
		e.spare.set(object)
	} else {
		c.hold(e, object, a.Size)
	}
	if c.onDisk(e, object) {
		// Memory then saves only a read, so the policy prices it as a spare copy.
		a.Spare, a.PassedAs = true, a.Key
	}
	if c.config.PlainDisk && c.diskSize > 0 {
		c.written += a.Size
	}
	c.victims = e.policy.Add(a, c.victims[:0])
	for _, victim := range c.victims {
		if e.resident.clear(int32(victim)); !c.onDisk(e, int32(victim)) {
			c.forget(e, int32(victim))
		}
	}
}

func (c *cluster) forget(e *edge, object int32) {
	e.held.clear(object)
	e.resident.clear(object)
	e.spare.clear(object)
	c.placer.Evicted(e.id, c.trace.objects[object].id)
}

// obey carries out an order. A copy takes capacity like any insert, and counts
// as moved even if the eviction policy refuses it.
func (c *cluster) obey(order placement.Order) {
	e := c.byID[order.Edge]
	for _, id := range order.Objects {
		object := c.trace.index[id]
		switch {
		case order.Drop:
			if e.policy.Remove(uint64(object)); e.disk != nil {
				e.disk.remove(id)
			}
			c.forget(e, object)
		case e.spare.has(object):
			c.promote(e, object, order.Page)
		case c.byID[order.From].held.has(object) && !e.held.has(object):
			a := c.access(object, order.Page)
			a.Interval = order.Interval
			c.moved++
			c.write(e, object)
			c.insert(e, object, a)
		}
	}
}
