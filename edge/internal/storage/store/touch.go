package store

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/eviction"
)

const touchBuffers, touchBufferSize = 16, 128

// A touch is a hit on an entry, or else the ID of an object that was passed to another edge.
type touch struct {
	entry        *Entry
	page, passed uint64
}

// A touchBuffer holds requests on their way to a stripe's policy.
type touchBuffer struct {
	mu      sync.Mutex
	n       atomic.Int32
	touches [touchBufferSize]touch
}

// Touch records a hit, asked for by the given page (0 if unknown). It never waits for the stripe's lock: while a
// buffer is full and another has that, hits are dropped instead.
func (s *Store) Touch(e *Entry, page uint64) {
	pick := page // the hits of one page stay in order
	if pick == 0 {
		pick = rand.Uint64()
	}
	if e.Stored() {
		s.stripe(e.id).note(pick, touch{entry: e, page: page})
	}
}

func (st *stripe) note(pick uint64, t touch) {
	b := &st.touches[pick%uint64(len(st.touches))]
	b.mu.Lock()
	n := b.n.Load()
	if n < touchBufferSize {
		b.touches[n] = t
		b.n.Store(n + 1)
	}
	b.mu.Unlock()
	if n >= touchBufferSize/2 && st.mu.TryLock() {
		st.drain(b, Now())
		st.mu.Unlock()
	}
}

// drainTouches brings the policy and the counts up to date before they decide.
func (st *stripe) drainTouches(now Time) {
	for i := range st.touches {
		if b := &st.touches[i]; b.n.Load() > 0 {
			st.drain(b, now)
		}
	}
}

func (st *stripe) drain(b *touchBuffer, now Time) {
	b.mu.Lock()
	touches := st.drained[:copy(st.drained[:], b.touches[:b.n.Swap(0)])]
	clear(b.touches[:len(touches)])
	b.mu.Unlock()
	for _, t := range touches {
		switch e := t.entry; {
		case e == nil && st.appraiser != nil:
			st.appraiser.Passed(eviction.Access{Key: t.passed, Now: now.Sub(st.store.opened)})
		case e == nil:
		default:
			if e.is(stateLifted) { // That has counted this request.
				e.state.And(^stateLifted)
			} else {
				st.policy.Touch(st.access(e, t.page, now))
			}
			if len(st.store.disk.volumes) > 0 && !e.is(stateSpare|stateMemoryOnly) {
				st.demand.countHit(e, t.page)
			}
		}
	}
	clear(touches)
}
