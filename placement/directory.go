package placement

import (
	"slices"
	"time"
)

const (
	promiseLife = 10 * time.Second
	maxPromises = 1 << 18
)

// An object is known while an edge holds it, a page lists it or it is promised.
type object struct {
	id      uint64
	size    int64
	holders []*edge
	pages   []backlink
	usage   *usage
	// promised is the edge that was told to fill the object and has not reported it.
	promised *edge
	// promises counts the object's entries in directory.promises.
	promises int32
	// scratch is 0 between calls.
	scratch int32
	tracked bool
	// kept is false between calls.
	kept bool
}

func (o *object) heldBy(e *edge) bool { return slices.Contains(o.holders, e) }

type promise struct {
	object  *object
	expires time.Duration
}

// directory says which edges hold or are filling each object. It knows no policy and no traffic.
type directory struct {
	objects  map[uint64]*object
	promises []promise
	// held counts the objects on all edges, copies too.
	held int
	// unlisted counts those that edges hold besides.
	unlisted int64

	// If tracking, tracked has every located object, and some that no longer are.
	// trackedLive is its length when those were last removed.
	tracking    bool
	tracked     []*object
	trackedLive int
}

// cached counts all that the edges hold.
func (d *directory) cached() int64 { return int64(d.held) + d.unlisted }

func (d *directory) object(id uint64) *object {
	o := d.objects[id]
	if o == nil {
		o = &object{id: id}
		d.objects[id] = o
	}
	return o
}

func (d *directory) forgetIfUnused(o *object) {
	if len(o.holders) == 0 && len(o.pages) == 0 && o.promises == 0 {
		delete(d.objects, o.id)
	}
}

func (d *directory) promise(o *object, e *edge, now time.Duration) {
	if o.promised != e {
		o.promised = e
		o.promises++
		d.track(o)
		d.promises = append(d.promises, promise{o, now + promiseLife})
	}
}

func (d *directory) expirePromises(now time.Duration) {
	for len(d.promises) > maxPromises || len(d.promises) > 0 && d.promises[0].expires <= now {
		o := d.promises[0].object
		d.promises = d.promises[1:]
		if o.promises--; o.promises == 0 {
			o.promised = nil
			d.forgetIfUnused(o)
		}
	}
}

// located returns an edge that holds o or is filling it, or nil.
func (o *object) located() *edge {
	if len(o.holders) > 0 {
		return o.holders[0]
	}
	if o.promised != nil && !o.promised.gone {
		return o.promised
	}
	return nil
}

// Inserted records that an edge holds an object. Repeating it is harmless.
func (p *Placer) Inserted(edgeID string, objectID uint64, size int64) {
	e := p.byID[edgeID]
	if e == nil {
		return
	}
	if o := p.object(objectID); p.addHolder(o, e, max(size, 0)) {
		p.noteArrival(o, e)
	}
}

// addHolder reports whether e is new to the object.
func (d *directory) addHolder(o *object, e *edge, size int64) bool {
	for _, holder := range o.holders {
		holder.used += size - o.size
	}
	o.size = size
	o.promised = nil
	if o.heldBy(e) {
		return false
	}
	const slack = 64
	if len(e.objects) > e.holds+e.holds/2+slack {
		e.held()
	}
	o.holders, e.objects = append(o.holders, e), append(e.objects, o)
	e.used += size
	d.held++
	d.track(o)
	e.holds++
	return true
}

// Evicted records that an edge no longer holds an object.
func (p *Placer) Evicted(edgeID string, objectID uint64) {
	if e, o := p.byID[edgeID], p.objects[objectID]; e != nil && o != nil {
		p.removeHolder(o, e)
	}
}

// Emptied forgets all that an edge held, as before it sends its inventory.
func (p *Placer) Emptied(edgeID string) {
	if e := p.byID[edgeID]; e != nil {
		p.forgetHoldings(e)
	}
}

// forgetHoldings visits only the edge's own rows.
func (d *directory) forgetHoldings(e *edge) {
	for _, o := range e.objects {
		d.removeHolder(o, e)
	}
	e.objects = nil
	d.setUnlisted(e, 0, 0)
}

func (d *directory) setUnlisted(e *edge, size, objects int64) {
	d.unlisted += objects - e.unlisted.objects
	e.unlisted.size, e.unlisted.objects = size, objects
}

// held rids e.objects of all but what the edge holds, once each, and returns it.
func (e *edge) held() []*object {
	e.objects = slices.DeleteFunc(e.objects, func(o *object) bool {
		if o.kept || !o.heldBy(e) {
			return true
		}
		o.kept = true
		return false
	})
	for _, o := range e.objects {
		o.kept = false
	}
	return e.objects
}

func (d *directory) removeHolder(o *object, e *edge) {
	if i := slices.Index(o.holders, e); i >= 0 {
		o.holders = slices.Delete(o.holders, i, i+1)
		e.used -= o.size
		d.held--
		e.holds--
		d.forgetIfUnused(o)
	}
}
