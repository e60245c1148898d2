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

func (st *stripe) remember(a address, count worth.Count) { st.history.Set(historyKey(a), count) }

func (st *stripe) rank(r diskindex.Row) worth.Rank {
	return st.store.disk.scale.Rank(r.Count(), r.Class())
}

func (st *stripe) weigh(r diskindex.Row, sign int64) {
	st.histogram.Add(st.rank(r), r.Class(), sign)
	st.rows += sign
}

func (st *stripe) recount(r *diskindex.Row, count worth.Count) {
	if count != r.Count() {
		st.weigh(*r, -1)
		r.SetCount(count)
		st.weigh(*r, +1)
	}
}

// countAt returns an object's count, wherever that is.
func (st *stripe) countAt(a address) worth.Count {
	if j := st.jobAt(a); j != nil {
		return j.count
	}
	if slots := st.slotsAt(a, make([]slot, 0, 2)); len(slots) > 0 {
		return slots[0].Count()
	}
	return st.history.Count(historyKey(a))
}

// countHit counts a request for a first copy, and has it written if it has now earned that.
func (st *stripe) countHit(e *Entry, page uint64) {
	a := e.address()
	if j := st.jobAt(a); j != nil {
		j.count = j.count.Requested()
	} else if slots := st.slotsAt(a, make([]slot, 0, 2)); len(slots) > 0 {
		st.recount(slots[0].current(), slots[0].Count().Requested())
	} else if count := st.history.Count(historyKey(a)).Requested(); !st.resident(e) || !st.offer(e, page, count, nil) {
		st.remember(a, count)
	} else {
		st.cheapen(e)
	}
	st.tick()
}

// tick moves the clock of ageing on by one request. One shard is aged at a time.
func (st *stripe) tick() {
	const fewestRows = 1024
	if st.requests++; st.requests == 1 || st.requests%1024 == 0 {
		st.store.disk.requests.Add(1)
	}
	if st.requests*int64(len(st.shards)) < worth.AgeEvery*max(st.rows, fewestRows) {
		return
	}
	shard := st.firstShard + st.hand
	for _, v := range st.store.disk.volumes {
		for _, r := range v.tables[shard].All(shard) {
			st.recount(r, r.Count().Aged())
		}
	}
	st.history.Age(st.hand, len(st.shards))
	if st.requests, st.hand = 0, (st.hand+1)%len(st.shards); st.hand == 0 {
		now := Now()
		st.round, st.roundBegan = now.Sub(st.roundBegan), now
	}
	st.setBar()
}

// growHistory starts a history afresh if there is none, or if the disk holds far more than it was made for.
func (st *stripe) growHistory() {
	cheap := st.store.cfg.Memory / int64(len(st.store.stripes)) / 64
	if size := worth.HistorySize(st.rows, cheap); size > 2*len(st.history) {
		st.makeHistory(size)
	}
}

func (st *stripe) makeHistory(size int) {
	st.historyBuffer.Release()
	st.historyBuffer = st.store.budget.index.Alloc(size)
	st.history = st.historyBuffer.Bytes()
	clear(st.history)
}

func (st *stripe) setBar() {
	st.bar.Store(uint32(st.histogram.Bar(st.store.disk.capacity.Load() / int64(len(st.store.stripes)))))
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
		if st.setBar(); filling {
			st.growHistory()
		}
	})
}

// aboveBar needs no lock.
func (st *stripe) aboveBar(count worth.Count, class worth.Class) bool {
	return st.store.disk.scale.Rank(count, class) > worth.Rank(st.bar.Load())
}

// round is about the time over which a count gathers its requests.
func (t *tier) round() time.Duration {
	st := t.store.lock(0)
	defer st.mu.Unlock()
	return max(st.round, Now().Sub(st.roundBegan))
}

// victimAge is the time between the requests of a large object that is just above the bar.
func (t *tier) victimAge() time.Duration {
	least, large := worth.Count(0).Requested(), worth.ClassOf(1<<30)
	for least < least.Requested() && !t.store.stripes[0].aboveBar(least, large) {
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
	count := st.history.Count(id).Requested()
	if v := s.disk.volumeFor(id, page); v != nil && v.wants(st, count, size) || st.wants(id, size, page) {
		return true
	}
	if len(s.disk.volumes) > 0 {
		st.history.Set(id, count)
		st.tick()
	}
	return false
}
