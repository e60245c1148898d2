package store

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/eviction"
)

const (
	stripeCount = 16
	stripeSize  = 128
)

// A touch is a hit on an entry, or else the ID of an object that was passed to another edge.
type touch struct {
	entry        *Entry
	page, passed uint64
}

// stripe buffers requests on their way to the policy.
type stripe struct {
	mu      sync.Mutex
	n       atomic.Int32
	touches [stripeSize]touch
}

// Touch records a hit, asked for by the given page (0 if unknown). It never
// waits for the policy's lock: under contention, hits are dropped instead.
func (s *Store) Touch(e *Entry, page uint64) {
	pick := page // the hits of one page stay in order
	if pick == 0 {
		pick = rand.Uint64()
	}
	s.note(pick, touch{entry: e, page: page})
}

func (s *Store) note(pick uint64, t touch) {
	st := &s.mem.touches[pick%stripeCount]
	st.mu.Lock()
	n := st.n.Load()
	if n < stripeSize {
		st.touches[n] = t
		st.n.Store(n + 1)
	}
	st.mu.Unlock()
	if n >= stripeSize/2 && s.mu.TryLock() {
		s.mem.drain(st, Now())
		s.mu.Unlock()
	}
}

// drainTouches brings the policy up to date before it decides.
func (m *memory) drainTouches(now Time) {
	for i := range m.touches {
		if st := &m.touches[i]; st.n.Load() > 0 {
			m.drain(st, now)
		}
	}
}

func (m *memory) drain(st *stripe, now Time) {
	st.mu.Lock()
	touches := m.drained[:copy(m.drained[:], st.touches[:st.n.Swap(0)])]
	clear(st.touches[:len(touches)])
	st.mu.Unlock()
	appraiser, _ := m.policy.(eviction.Appraiser)
	for _, t := range touches {
		if t.entry != nil {
			m.policy.Touch(m.access(t.entry, t.page, now))
		} else if appraiser != nil {
			appraiser.Passed(eviction.Access{Key: t.passed, Now: now.Sub(m.opened)})
		}
	}
	clear(touches)
}
