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
	// bufferLife is how long a copy waits for a browser that may never ask.
	bufferLife = 10 * time.Second
	// grace is how long a copy that a view is waiting for cannot be pushed out. Under overload the buffer thus
	// takes on fewer pages, rather than dropping each before it is used.
	grace = time.Second
	// overhead is the bookkeeping of one object or entry.
	overhead = 512
)

// A buffer is where pulled objects wait for the browser to ask, if they are not worth keeping. Each leaves once the
// views that it was pulled for have had it. Whether a copy may still be served is for the caller to judge. Settings
// and metrics call it the front tier.
type buffer struct {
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

// newBuffer returns a buffer that holds up to budget bytes. The bodies count against the store's memory for as long as they are here.
func newBuffer(budget int64, registry prometheus.Registerer) *buffer {
	return &buffer{budget: budget, metrics: newMetrics(registry), objects: map[uint64]*object{}}
}

// A batch is one transfer into the buffer. It must be ended, unless each of its objects is put or skipped.
type batch struct {
	// Objects are those to ask for.
	Objects []uint64

	buf     *buffer
	awaited map[uint64]*object
}

// Begin makes room for those of the objects that are neither here nor on their way, as far as it can and up to
// *allowance bytes, which it reduces. From now on, requests for them wait.
func (b *buffer) Begin(holder string, ids []uint64, sizes []int64, allowance *int64, now store.Time) *batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := &batch{buf: b, awaited: map[uint64]*object{}}
	for i, id := range ids {
		if o := b.objects[id]; o != nil {
			if now.Sub(o.asked) < bufferLife-grace {
				o.awaited, o.views = now, o.views+1
				b.order.MoveToBack(o.place)
				continue
			}
			b.remove(o)
		}
		if charge := sizes[i] + overhead; charge <= *allowance && b.take(charge, now) {
			*allowance -= charge
			o := &object{id: id, holder: holder, views: 1, charge: charge, asked: now, awaited: now, arrival: make(chan struct{})}
			o.place = b.order.PushBack(o)
			b.objects[id], p.awaited[id], p.Objects = o, o, append(p.Objects, id)
		}
	}
	return p
}

// Put adds an entry of one of the batch's objects, and takes a reference of its own.
func (p *batch) Put(id uint64, entry *store.Entry, now store.Time) {
	b, size := p.buf, int64(len(entry.Body))
	b.mu.Lock()
	defer b.mu.Unlock()
	b.metrics.pulledBytes.Add(float64(size))
	o := p.awaited[id]
	if o == nil || b.objects[id] != o {
		b.metrics.unusedBytes.Add(float64(size))
		return
	}
	if o.arrival != nil {
		b.used, o.charge = b.used-o.charge, 0
		b.metrics.pulledObjects.Inc()
	}
	o.entries.Add(entry)
	o.bytes += size
	charge := size + int64(len(entry.Head)+len(entry.Name)+len(entry.Tags)) + overhead
	o.announce()
	taken := b.take(charge, now)
	if taken {
		o.charge += charge
	}
	switch {
	case b.objects[id] != o && taken: // It was pushed out to make its own room.
		b.used -= charge
		b.metrics.bytes.Set(float64(b.used))
	case b.objects[id] == o && !taken:
		b.remove(o)
	}
}

// Kept is Skip for an object that has come, and gone into the store.
func (p *batch) Kept(id uint64, entry *store.Entry) {
	p.buf.metrics.pulledObjects.Inc()
	p.buf.metrics.pulledBytes.Add(float64(len(entry.Body)))
	p.Skip(id)
}

// Skip releases the requests that wait for an object which is not to come.
func (p *batch) Skip(id uint64) {
	p.buf.mu.Lock()
	defer p.buf.mu.Unlock()
	p.skip(id)
}

func (p *batch) skip(id uint64) {
	if o := p.awaited[id]; o != nil && p.buf.objects[id] == o && o.arrival != nil {
		p.buf.remove(o)
	}
}

// End counts a transfer from another edge, and releases the requests that wait for objects which have not come.
func (p *batch) End(err error) {
	b := p.buf
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.metrics.transfers.Inc(); err != nil {
		b.metrics.failures.Inc()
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
func (b *buffer) Await(ctx context.Context, id uint64) bool {
	var arrival chan struct{}
	b.mu.Lock()
	if o := b.objects[id]; o != nil {
		arrival = o.arrival
	}
	b.mu.Unlock()
	if arrival == nil {
		return false
	}
	b.metrics.waiters.Inc()
	defer b.metrics.waiters.Dec()
	select {
	case <-arrival:
	case <-ctx.Done():
	}
	return true
}

// Get returns the entries of an object that have arrived, and the edge that they came from. It takes no references.
func (b *buffer) Get(id uint64) (entries []*store.Entry, holder string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if o := b.objects[id]; o != nil && len(o.entries) > 0 {
		return o.entries, o.holder
	}
	return nil, ""
}

// Served records that an object has answered a request.
func (b *buffer) Served(id uint64) {
	b.metrics.hits.Inc()
	b.mu.Lock()
	defer b.mu.Unlock()
	if o := b.objects[id]; o != nil {
		if o.served, o.views = true, o.views-1; o.views == 0 {
			b.remove(o)
		}
	}
}

// Drop removes an object whose copy is to answer no more requests.
func (b *buffer) Drop(id uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if o := b.objects[id]; o != nil {
		b.remove(o)
	}
}

// Sweep removes what has outlived bufferLife.
func (b *buffer) Sweep(now store.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, o := range b.objects {
		if now.Sub(o.asked) >= bufferLife {
			b.remove(o)
		}
	}
}

// Close releases all that the buffer holds. It takes nothing more.
func (b *buffer) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.budget = 0
	for _, o := range b.objects {
		b.remove(o)
	}
}

// take counts bytes as used, if room can be made for them.
func (b *buffer) take(bytes int64, now store.Time) bool {
	for place := b.order.Front(); place != nil && b.used+bytes > b.budget; {
		o := place.Value.(*object)
		if place = place.Next(); now.Sub(o.awaited) >= grace {
			b.remove(o)
		}
	}
	if b.used+bytes > b.budget {
		return false
	}
	b.used += bytes
	b.metrics.bytes.Set(float64(b.used))
	return true
}

func (b *buffer) remove(o *object) {
	if len(o.entries) > 0 && !o.served {
		b.metrics.unusedObjects.Inc()
		b.metrics.unusedBytes.Add(float64(o.bytes))
	}
	o.announce()
	for _, entry := range o.entries { // Not all at once, which would clear the list under a caller of Get.
		entry.Release()
	}
	b.used -= o.charge
	b.metrics.bytes.Set(float64(b.used))
	b.order.Remove(o.place)
	delete(b.objects, o.id)
}
