package store

import (
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
)

// budget shares the memory limit between the stripes' entries and all else. A body that no stored entry has counts
// for as long as anybody refers to it: while it arrives, while it waits for the disk, or while a slow client reads it.
type budget struct {
	limit, stripes int64
	// index has the disk's tables, which would leave long-lived gaps among the bodies.
	bodies, index    *arena.Arena
	reserved, tables atomic.Int64
	// stored is the part of bodies that entries in memory have, and oversize what their stripes do not count of that.
	stored, oversize atomic.Int64
	// onHeap is the rest of what those entries take.
	onHeap atomic.Int64
	slack  int64
	// withheld is what the stripes leave for all else. It moves in steps, so that they are not resized for each buffer.
	withheld atomic.Int64
}

func (b *budget) init(limit int64, stripes int) {
	const usual, small = 2 << 20, 8 << 20 // A few bodies fit in the first. A cache below the second cannot spare that.
	b.slack = min(max(limit/32, min((limit-small)/12, usual)), 256<<20)
	b.limit, b.stripes, b.bodies, b.index = limit, int64(stripes), arena.New(stripes, b.slack), arena.New(1, 0)
	b.tables.Store(b.slack)
}

// transient is what buffers and reservations take.
func (b *budget) transient() int64 { return b.reserved.Load() + b.loose() }

func (b *budget) loose() int64 { return max(b.bodies.Used()-b.stored.Load(), 0) }

// fixed is what tables take. To evict for the arena's holes makes more of them at first, so they count only so far.
func (b *budget) fixed() int64 {
	return b.tables.Load() + b.index.Used() + min(b.bodies.Holes(), b.limit/8)
}

func (b *budget) allows(n int64) bool { return n <= b.limit/2-b.transient() }

func (b *budget) step() int64 { return max(b.limit>>8, 1) }

// needed is what withheld should be.
func (b *budget) needed() int64 {
	return (b.transient() + b.fixed() + b.oversize.Load() + b.step() - 1) / b.step() * b.step()
}

// lower lets the stripes have more, if far too much is withheld.
func (b *budget) lower() {
	if was, needed := b.withheld.Load(), b.needed(); needed < was-b.step() {
		b.withheld.CompareAndSwap(was, needed)
	}
}

// settle brings withheld up to date, and reports whether it has grown.
func (b *budget) settle() bool {
	b.bodies.SetCeiling((b.limit - b.fixed() + b.slack - b.reserved.Load() - b.onHeap.Load()) / b.step() * b.step())
	if needed := b.needed(); needed > b.withheld.Load() {
		b.withheld.Store(needed)
		return true
	}
	b.lower()
	return false
}

// share is each stripe's part of the limit.
func (b *budget) share() int64 { return max(b.limit-b.withheld.Load(), 0) / b.stripes }

// capped is what a stripe counts of an entry's charge. All of them bear the rest, or one large entry would empty its own.
func (b *budget) capped(charge int64) int64 {
	if b.stripes == 1 {
		return charge
	}
	return min(charge, b.limit/b.stripes/4)
}

// fit evicts until the memory limit holds. The caller holds no stripe's lock.
func (s *Store) fit() {
	for s.budget.settle() {
		s.eachStripe((*stripe).fit)
	}
}

// Reserve takes n bytes of the memory limit for a table, or a buffer on the heap, evicting to make room. It refuses if
// reservations and the bodies that are not stored would pass half of the limit.
func (s *Store) Reserve(n int64) bool {
	if s.budget.reserved.Add(n); !s.budget.allows(0) {
		s.budget.reserved.Add(-n)
		return false
	}
	s.fit()
	return true
}

// Release gives back reserved bytes.
func (s *Store) Release(n int64) {
	s.budget.reserved.Add(-n)
	s.fit()
}

// Alloc returns a buffer for a body, evicting to make room, or nil where Reserve would refuse.
func (s *Store) Alloc(n int64) *arena.Buffer {
	if !s.budget.allows(n) {
		return nil
	}
	return s.alloc(int(n))
}

func (s *Store) alloc(n int) *arena.Buffer {
	buffer := s.budget.bodies.Alloc(n)
	s.fit()
	return buffer
}
