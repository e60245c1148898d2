package store

import (
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/worth"
)

// demand is what a stripe knows of the requests for its objects, for the disk. Each object's count is in one place:
// its row, its job, or else the history.
type demand struct {
	stripe        *stripe
	histogram     worth.Histogram
	rows          int64
	history       worth.History // nil until a disk is nearly full
	historyBuffer *arena.Buffer
	// requests counts those since a shard was last aged, and hand is the next.
	requests int64
	hand     int
	// round is how long the last round of ageing took, and roundBegan when this one did.
	round      time.Duration
	roundBegan Time
	// bar is the worth.Rank that an object must exceed to be written to a full volume.
	bar atomic.Uint32
}

// historyKey is the same for all variants of a name, since a miss does not know its own yet.
func historyKey(a address) uint64 {
	if a.Slice {
		return a.ID ^ a.Part
	}
	return a.ID
}

func (d *demand) remember(a address, count worth.Count) { d.history.Set(historyKey(a), count) }

func (d *demand) rank(r diskindex.Row) worth.Rank {
	return d.stripe.store.disk.scale.Rank(r.Count(), r.Class())
}

func (d *demand) weigh(r diskindex.Row, sign int64) {
	d.histogram.Add(d.rank(r), r.Class(), sign)
	d.rows += sign
}

func (d *demand) recount(r *diskindex.Row, count worth.Count) {
	if count != r.Count() {
		d.weigh(*r, -1)
		r.SetCount(count)
		d.weigh(*r, +1)
	}
}

// countAt returns an object's count, wherever that is.
func (d *demand) countAt(a address) worth.Count {
	if j := d.stripe.queue.jobAt(a); j != nil {
		return j.count
	}
	if slots := d.stripe.index.slotsAt(a, make([]slot, 0, 2)); len(slots) > 0 {
		return slots[0].Count()
	}
	return d.history.Count(historyKey(a))
}

// countHit counts a request for a first copy, and has it written if it has now earned that.
func (d *demand) countHit(e *Entry, page uint64) {
	st := d.stripe
	a := e.address()
	if j := st.queue.jobAt(a); j != nil {
		j.count = j.count.Requested()
	} else if slots := st.index.slotsAt(a, make([]slot, 0, 2)); len(slots) > 0 {
		d.recount(slots[0].current(), slots[0].Count().Requested())
	} else if count := d.history.Count(historyKey(a)).Requested(); !st.resident(e) || !st.queue.offer(e, page, count, nil) {
		d.remember(a, count)
	} else {
		st.cheapen(e)
	}
	d.tick()
}

// tick moves the clock of ageing on by one request. One shard is aged at a time.
func (d *demand) tick() {
	st := d.stripe
	const fewestRows = 1024
	if d.requests++; d.requests == 1 || d.requests%1024 == 0 {
		st.store.disk.requests.Add(1)
	}
	if d.requests*int64(len(st.shards)) < worth.AgeEvery*max(d.rows, fewestRows) {
		return
	}
	shard := st.firstShard + d.hand
	for _, v := range st.store.disk.volumes {
		for _, r := range v.tables[shard].All(shard) {
			d.recount(r, r.Count().Aged())
		}
	}
	d.history.Age(d.hand, len(st.shards))
	if d.requests, d.hand = 0, (d.hand+1)%len(st.shards); d.hand == 0 {
		now := Now()
		d.round, d.roundBegan = now.Sub(d.roundBegan), now
	}
	d.setBar()
}

// growHistory starts a history afresh if there is none, or if the disk holds far more than it was made for.
func (d *demand) growHistory() {
	cheap := d.stripe.store.cfg.Memory / int64(len(d.stripe.store.stripes)) / 64
	if size := worth.HistorySize(d.rows, cheap); size > 2*len(d.history) {
		d.makeHistory(size)
	}
}

func (d *demand) makeHistory(size int) {
	d.historyBuffer.Release()
	d.historyBuffer = d.stripe.store.budget.index.Alloc(size)
	d.history = d.historyBuffer.Bytes()
	clear(d.history)
}

func (d *demand) setBar() {
	d.bar.Store(uint32(d.histogram.Bar(d.stripe.store.disk.capacity.Load() / int64(len(d.stripe.store.stripes)))))
}

// setBars brings each stripe's bar up to date with the size of the volumes.
func (t *tier) setBars() {
	var capacity int64
	filling := false
	for _, v := range t.volumes {
		if !v.lost.Load() {
			capacity, filling = capacity+v.capacity(), filling || v.log.Used() > v.capacity()/2
		}
	}
	t.capacity.Store(capacity)
	t.store.eachStripe(func(st *stripe) {
		if st.demand.setBar(); filling {
			st.demand.growHistory()
		}
	})
}

// aboveBar needs no lock.
func (d *demand) aboveBar(count worth.Count, class worth.Class) bool {
	return d.stripe.store.disk.scale.Rank(count, class) > worth.Rank(d.bar.Load())
}

// round is about the time over which a count gathers its requests.
func (t *tier) round() time.Duration {
	st := t.store.lock(0)
	defer st.mu.Unlock()
	return max(st.demand.round, Now().Sub(st.demand.roundBegan))
}

// victimAge is the time between the requests of a large object that is just above the bar.
func (t *tier) victimAge() time.Duration {
	least, large := worth.Count(0).Requested(), worth.ClassOf(1<<30)
	for least < least.Requested() && !t.store.stripes[0].demand.aboveBar(least, large) {
		least = least.Requested()
	}
	return t.round() / time.Duration(least.Requests())
}

// Admits reports whether an object that has missed, with a body of this size, is
// worth storing in either tier. If not, the request has been counted.
func (s *Store) Admits(id uint64, size int64, page uint64) bool {
	st := s.lock(id)
	defer st.mu.Unlock()
	if st.shard(id).heads[id] != nil {
		return true
	}
	st.drainTouches(Now())
	count := st.demand.history.Count(id).Requested()
	if v := s.disk.volumeFor(id, page); v != nil && v.wants(st, count, size) || st.wants(id, size, page) {
		return true
	}
	if len(s.disk.volumes) > 0 {
		st.demand.history.Set(id, count)
		st.demand.tick()
	}
	return false
}
