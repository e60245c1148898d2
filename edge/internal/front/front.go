// Package front is the front tier: where the objects that page pull has brought wait for the browser to ask, if
// they are not worth keeping. Each leaves once the views that it was pulled for have had it. The tier keeps the
// budget; whether a copy may still be served is for its caller to judge.
package front

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/store"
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

// Memory is the limit that the tier's contents count against.
type Memory interface {
	Reserve(bytes int64) bool
	Release(bytes int64)
}

// Tier is safe for concurrent use.
type Tier struct {
	budget, step int64
	memory       Memory
	metrics      *metrics

	mu             sync.Mutex
	objects        map[uint64]*object
	order          list.List // of *object, least recently wanted first
	used, reserved int64
}

type object struct {
	id      uint64
	place   *list.Element
	holder  string
	entries []*store.Entry
	loan    Loan
	// charge is an estimate until the first entry arrives. bytes counts bodies alone.
	charge, bytes  int64
	asked, awaited store.Time
	views          int // that have not had it yet
	served         bool
	// arrival is closed when the first entry is here, or none will come. It is nil afterwards.
	arrival chan struct{}
}

// New returns a tier that holds up to budget bytes, and takes them from memory only while it needs them.
func New(budget int64, memory Memory, registry prometheus.Registerer) *Tier {
	return &Tier{budget: budget, step: max(budget/64, 1), memory: memory, metrics: newMetrics(registry), objects: map[uint64]*object{}}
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
			o.loan = Loan{tier: t, readers: 1}
			o.place = t.order.PushBack(o)
			t.objects[id], p.awaited[id], p.Objects = o, o, append(p.Objects, id)
		}
	}
	return p
}

// Put adds an entry of one of the pull's objects.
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
	charge := o.add(entry) + int64(len(entry.Head)+len(entry.Name)+len(entry.Tags)) + overhead
	o.announce()
	taken := t.take(charge, now)
	if taken {
		o.charge += charge
	}
	switch {
	case t.objects[id] != o && taken: // It was pushed out to make its own room.
		t.used -= charge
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

// add returns the memory that the entry's body takes.
func (o *object) add(entry *store.Entry) int64 {
	size := int64(len(entry.Body))
	o.bytes, o.entries = o.bytes+size, append(o.entries, entry)
	if !entry.Borrowed() {
		return size
	}
	if buffer := takeBuffer(size); buffer != nil {
		entry.MoveTo(*buffer)
		o.loan.buffers = append(o.loan.buffers, buffer)
	} else {
		entry.MoveTo(nil)
	}
	return Room(size)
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

// Get returns the entries of an object that have arrived, and the edge that they came from.
func (t *Tier) Get(id uint64) (entries []*store.Entry, holder string, loan *Loan) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o := t.objects[id]; o != nil && len(o.entries) > 0 {
		o.loan.readers++
		return o.entries, o.holder, &o.loan
	}
	return nil, "", nil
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

// Sweep removes what has outlived Life, and gives back the memory that is not needed.
func (t *Tier) Sweep(now store.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, o := range t.objects {
		if now.Sub(o.asked) >= Life {
			t.remove(o)
		}
	}
	if spare := t.reserved - t.rounded(t.used); spare > 0 {
		t.memory.Release(spare)
		t.reserved -= spare
		t.metrics.bytes.Set(float64(t.reserved))
	}
}

// rounded spares the store a reservation for each object.
func (t *Tier) rounded(bytes int64) int64 { return min((bytes+t.step-1)/t.step*t.step, t.budget) }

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
	if more := t.rounded(t.used+bytes) - t.reserved; more > 0 {
		if !t.memory.Reserve(more) {
			return false
		}
		t.reserved += more
		t.metrics.bytes.Set(float64(t.reserved))
	}
	t.used += bytes
	return true
}

func (t *Tier) remove(o *object) {
	if len(o.entries) > 0 && !o.served {
		t.metrics.unusedObjects.Inc()
		t.metrics.unusedBytes.Add(float64(o.bytes))
	}
	o.announce()
	o.loan.release()
	t.used -= o.charge
	t.order.Remove(o.place)
	delete(t.objects, o.id)
}
