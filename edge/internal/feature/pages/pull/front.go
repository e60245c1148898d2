// Package pull is the front tier: where the objects that page pull has brought wait for the browser to ask, if
// they are not worth keeping. Each leaves once the views that it was pulled for have had it. The tier keeps the
// budget; whether a copy may still be served is for its caller to judge.
package pull

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

const (
	// Life is how long a copy waits for a browser that may never ask.
	Life = 10 * time.Second
	// grace is how long a copy that a view is waiting for cannot be pushed out. Under overload the tier thus
	// takes on fewer pages, rather than dropping each before it is used.
	grace = time.Second
	// overhead is the bookkeeping of one object or entry.
	overhead = 512
)

// Tier is safe for concurrent use.
type Tier struct {
	budget  int64
	metrics *metrics

	mu      sync.Mutex
	objects map[uint64]*object
	order   list.List // of *object, least recently wanted first
	used    int64
}

type object struct {
	id      uint64
	place   *list.Element
	holder  string
	entries store.Held
	// charge is an estimate until the first entry arrives. bytes counts bodies alone.
	charge, bytes  int64
	asked, awaited store.Time
	views          int // that have not had it yet
	served         bool
	// arrival is closed when the first entry is here, or none will come. It is nil afterwards.
	arrival chan struct{}
}

// New returns a tier that holds up to budget bytes. The bodies count against the store's memory for as long as they are here.
func New(budget int64, registry prometheus.Registerer) *Tier {
	return &Tier{budget: budget, metrics: newMetrics(registry), objects: map[uint64]*object{}}
}

// Pull is one transfer into the tier. It must be ended, unless each of its objects is put or skipped.
type Pull struct {
	// Objects are those to ask for.
	Objects []uint64

	tier    *Tier
	awaited map[uint64]*object
}

// Begin makes room for those of the objects that are neither here nor on their way, as far as it can and up to
// *allowance bytes, which it reduces. From now on, requests for them wait.
func (t *Tier) Begin(holder string, ids []uint64, sizes []int64, allowance *int64, now store.Time) *Pull {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := &Pull{tier: t, awaited: map[uint64]*object{}}
	for i, id := range ids {
		if o := t.objects[id]; o != nil {
			if now.Sub(o.asked) < Life-grace {
				o.awaited, o.views = now, o.views+1
				t.order.MoveToBack(o.place)
				continue
			}
			t.remove(o)
		}
		if charge := sizes[i] + overhead; charge <= *allowance && t.take(charge, now) {
			*allowance -= charge
			o := &object{id: id, holder: holder, views: 1, charge: charge, asked: now, awaited: now, arrival: make(chan struct{})}
			o.place = t.order.PushBack(o)
			t.objects[id], p.awaited[id], p.Objects = o, o, append(p.Objects, id)
		}
	}
	return p
}

// Put adds an entry of one of the pull's objects, and takes a reference of its own.
func (p *Pull) Put(id uint64, entry *store.Entry, now store.Time) {
	t, size := p.tier, int64(len(entry.Body))
	t.mu.Lock()
	defer t.mu.Unlock()
	t.metrics.pulledBytes.Add(float64(size))
	o := p.awaited[id]
	if o == nil || t.objects[id] != o {
		t.metrics.unusedBytes.Add(float64(size))
		return
	}
	if o.arrival != nil {
		t.used, o.charge = t.used-o.charge, 0
		t.metrics.pulledObjects.Inc()
	}
	o.entries.Add(entry)
	o.bytes += size
	charge := size + int64(len(entry.Head)+len(entry.Name)+len(entry.Tags)) + overhead
	o.announce()
	taken := t.take(charge, now)
	if taken {
		o.charge += charge
	}
	switch {
	case t.objects[id] != o && taken: // It was pushed out to make its own room.
		t.used -= charge
		t.metrics.bytes.Set(float64(t.used))
	case t.objects[id] == o && !taken:
		t.remove(o)
	}
}

// Kept is Skip for an object that has come, and gone into the store.
func (p *Pull) Kept(id uint64, entry *store.Entry) {
	p.tier.metrics.pulledObjects.Inc()
	p.tier.metrics.pulledBytes.Add(float64(len(entry.Body)))
	p.Skip(id)
}

// Skip releases the requests that wait for an object which is not to come.
func (p *Pull) Skip(id uint64) {
	p.tier.mu.Lock()
	defer p.tier.mu.Unlock()
	p.skip(id)
}

func (p *Pull) skip(id uint64) {
	if o := p.awaited[id]; o != nil && p.tier.objects[id] == o && o.arrival != nil {
		p.tier.remove(o)
	}
}

// End counts a transfer from another edge, and releases the requests that wait for objects which have not come.
func (p *Pull) End(err error) {
	t := p.tier
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.metrics.transfers.Inc(); err != nil {
		t.metrics.failures.Inc()
	}
	for id := range p.awaited {
		p.skip(id)
	}
}

func (o *object) announce() {
	if o.arrival != nil {
		close(o.arrival)
		o.arrival = nil
	}
}

// Await waits for an object that is on its way, and reports whether it was.
func (t *Tier) Await(ctx context.Context, id uint64) bool {
	var arrival chan struct{}
	t.mu.Lock()
	if o := t.objects[id]; o != nil {
		arrival = o.arrival
	}
	t.mu.Unlock()
	if arrival == nil {
		return false
	}
	t.metrics.waiters.Inc()
	defer t.metrics.waiters.Dec()
	select {
	case <-arrival:
	case <-ctx.Done():
	}
	return true
}

// Get returns the entries of an object that have arrived, and the edge that they came from. It takes no references.
func (t *Tier) Get(id uint64) (entries []*store.Entry, holder string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[id]; o != nil && len(o.entries) > 0 {
		return o.entries, o.holder
	}
	return nil, ""
}

// Served records that an object has answered a request.
func (t *Tier) Served(id uint64) {
	t.metrics.hits.Inc()
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[id]; o != nil {
		if o.served, o.views = true, o.views-1; o.views == 0 {
			t.remove(o)
		}
	}
}

// Drop removes an object whose copy is to answer no more requests.
func (t *Tier) Drop(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[id]; o != nil {
		t.remove(o)
	}
}

// Sweep removes what has outlived Life.
func (t *Tier) Sweep(now store.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, o := range t.objects {
		if now.Sub(o.asked) >= Life {
			t.remove(o)
		}
	}
}

// Close releases all that the tier holds. It takes nothing more.
func (t *Tier) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.budget = 0
	for _, o := range t.objects {
		t.remove(o)
	}
}

// take counts bytes as used, if room can be made for them.
func (t *Tier) take(bytes int64, now store.Time) bool {
	for place := t.order.Front(); place != nil && t.used+bytes > t.budget; {
		o := place.Value.(*object)
		if place = place.Next(); now.Sub(o.awaited) >= grace {
			t.remove(o)
		}
	}
	if t.used+bytes > t.budget {
		return false
	}
	t.used += bytes
	t.metrics.bytes.Set(float64(t.used))
	return true
}

func (t *Tier) remove(o *object) {
	if len(o.entries) > 0 && !o.served {
		t.metrics.unusedObjects.Inc()
		t.metrics.unusedBytes.Add(float64(o.bytes))
	}
	o.announce()
	for _, entry := range o.entries { // Not all at once, which would clear the list under a caller of Get.
		entry.Release()
	}
	t.used -= o.charge
	t.metrics.bytes.Set(float64(t.used))
	t.order.Remove(o.place)
	delete(t.objects, o.id)
}
