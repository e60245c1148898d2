package store

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
)

const (
	stripeCount = 16
	stripeSize  = 128
)

// stripe buffers hits on their way to the policy.
type stripe struct {
	mu      sync.Mutex
	n       atomic.Int32
	entries [stripeSize]*Entry
	pages   [stripeSize]uint64
}

// Touch records a hit, asked for by the given page (0 if unknown). It never
// waits for the policy's lock: under contention, hits are dropped instead.
func (s *Store) Touch(e *Entry, page uint64) {
	pick := page // the hits of one page stay in order
	if pick == 0 {
		pick = rand.Uint64()
	}
	st := &s.touches[pick%stripeCount]
	st.mu.Lock()
	n := st.n.Load()
	if n < stripeSize {
		st.entries[n], st.pages[n] = e, page
		st.n.Store(n + 1)
	}
	st.mu.Unlock()
	if n >= stripeSize/2 && s.mu.TryLock() {
		s.drain(st, Now())
		s.mu.Unlock()
	}
}

// drainTouches brings the policy up to date before it decides. The caller holds mu.
func (s *Store) drainTouches(now Time) {
	for i := range s.touches {
		if st := &s.touches[i]; st.n.Load() > 0 {
			s.drain(st, now)
		}
	}
}

func (s *Store) drain(st *stripe, now Time) {
	st.mu.Lock()
	entries, pages, n := st.entries, st.pages, st.n.Swap(0)
	clear(st.entries[:n])
	st.mu.Unlock()
	for i, e := range entries[:n] {
		s.policy.Touch(s.access(e, pages[i], now))
	}
}
