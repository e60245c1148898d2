package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/wait"
)

// A rule takes effect at once, since every read checks it. A sweep applies the rules for good, so that they can be
// forgotten. Memory is swept soon after a purge, which frees it. A volume is swept only when many rules have gathered,
// or after a purge of a whole site: its records hold no room that reclaiming would not free as soon.

// A sweeper sweeps memory, and has the volumes swept.
type sweeper struct {
	store       *Store
	due, urgent chan struct{}
	sweeping    sync.Mutex
	swept       atomic.Uint32
}

func (w *sweeper) init(s *Store) {
	w.store, w.due, w.urgent = s, make(chan struct{}, 1), make(chan struct{}, 1)
}

// keepSweeping uses at most a twentieth of one core, unless purges are waiting for it.
func (w *sweeper) keepSweeping() {
	s := w.store
	const delay = 100 * time.Millisecond // lets the purge be acknowledged first
	for rest := delay; wait.On(s.life, w.due) == nil; {
		if wait.Out(s.life, rest, w.urgent); s.life.Err() != nil {
			return
		}
		began := time.Now()
		w.sweepMemory()
		rest = max(delay, 19*time.Since(began))
	}
}

// settledGen returns a generation of rules that every entry has been checked against which is not yet in a stripe.
func (w *sweeper) settledGen() uint32 {
	gen := w.store.rules.gen.Load()
	w.store.eachStripe(func(*stripe) {}) // waits out a Put that read the rules before the last was added
	return gen
}

func (w *sweeper) sweepMemory() {
	s := w.store
	w.sweeping.Lock()
	defer w.sweeping.Unlock()
	gen := w.settledGen()
	var entries []*Entry
	for i := range s.shards {
		st := s.stripeOfShard(i)
		entries = s.shards[i].snapshot(entries[:0])
		for _, e := range entries {
			if !s.rules.alive(e) || e.is(stateRefetch) {
				st.locked(func() { st.settle(e) })
			}
		}
	}
	s.eachStripe((*stripe).fit)
	w.swept.Store(gen)
	w.noteSwept()
}

// noteSwept lets the rules be forgotten that all tiers have applied. A closed volume's notes keep its own.
func (w *sweeper) noteSwept() {
	s := w.store
	gen := w.swept.Load()
	for _, v := range s.disk.volumes {
		if swept := v.swept.Load(); v.usable() && before(swept, gen) {
			gen = swept
		}
	}
	s.rules.markSwept(gen)
	s.disk.progress.fire()
}

// hurry has the volumes swept, and memory without its rest.
func (w *sweeper) hurry() {
	wait.Signal(w.due)
	wait.Signal(w.urgent)
	for _, v := range w.store.disk.volumes {
		v.sweepWanted.Store(true)
		wait.Signal(v.maintenanceDue)
	}
}

var errSweepStuck = errors.New("it does not answer, and purges are waiting for it")

// addRule slows purges down that outrun the sweeps, rather than lose one. It gives up a device that holds them up.
func (w *sweeper) addRule(r rule) {
	s := w.store
	const patience = 10 * time.Second
	for !s.rules.add(r) {
		if s.life.Err() != nil {
			w.sweepMemory()
			continue
		}
		steps := make([]int64, len(s.disk.volumes))
		for i, v := range s.disk.volumes {
			steps[i] = v.steps.Load()
		}
		w.hurry()
		if s.disk.progress.await(s.life, patience, func() (done, hopeless bool) { return s.rules.add(r), false }) {
			return
		}
		for i, v := range s.disk.volumes {
			// Syncs may go on while one read hangs.
			stuck := v.steps.Load() == steps[i] || overdue(&v.sweepingSince, 3*patience) || overdue(&v.writingSince, 3*patience)
			if stuck && s.life.Err() == nil {
				v.lose(errSweepStuck)
			}
		}
	}
}

// sweep applies the rules to every record, durably.
func (v *volume) sweep() {
	v.sweeping.Lock()
	defer v.sweeping.Unlock()
	gen := v.store.sweeper.settledGen()
	if gen == v.swept.Load() {
		return
	}
	v.syncer.awaitBatch() // Later ones are checked against these rules.
	for _, seg := range v.log.Segments() {
		if !v.usable() || v.store.life.Err() != nil {
			return
		}
		v.sweepSegment(seg)
	}
	v.syncer.syncMarks()
	v.swept.Store(gen)
	v.store.sweeper.noteSwept()
}

func (v *volume) sweepSegment(seg *disk.Segment) {
	type match struct {
		slot
		state uint32
	}
	var matches []match
	survivors, size := false, seg.Size()
	v.sweepingSince.Store(int64(Now()))
	whole := v.walk(seg, func(l diskLabel, p disk.Place, _ int64) {
		c, _, _ := v.store.rules.match(l.Name, l.tags, nil, l.began)
		state := c.state(l.began)
		if survivors = survivors || state&statePurged == 0; state != 0 {
			matches = append(matches, match{slot{diskindex.NewRow(l.address(), p, 0, 0), l.address(), v}, state})
		}
	})
	v.sweepingSince.Store(0)
	if !whole || !survivors && seg.Size() == size {
		v.reclaimer.retireAll([]*disk.Segment{seg})
		return
	}
	for _, m := range matches {
		st := v.store.lock(m.address.ID)
		st.index.purge(m.slot, m.state)
		st.mu.Unlock()
	}
	if len(matches) > 0 {
		v.syncer.syncMarks() // keeps the list of marks short
	}
}
