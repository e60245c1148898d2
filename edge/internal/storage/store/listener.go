package store

import (
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

// Holdings tells a cluster which first copies a store has, by their IDs.
type Holdings struct{ store *Store }

// Listener learns when an edge begins and ceases to hold a first copy of a name.
// It is called with the name's stripe locked: it must not block or call the store.
// Calls for names of different stripes may overlap.
type Listener interface {
	Inserted(id uint64, size int64)
	Evicted(id uint64)
	// Outdated is called for an entry that has a spare copy, and was replaced or removed while it may have been fresh.
	Outdated(id uint64)
}

// SetListener replaces the listener. What is held already is in All.
func (hs *Holdings) SetListener(l Listener) {
	hs.store.eachStripe(func(st *stripe) { st.listener = l })
}

// A store may hold far more than a coordinator can list, so it can narrow its reports to the IDs that are tracked.
//
// An ID is tracked from when a Put, PutCopy or PutDerived names a page for it, or Track is called, until its
// last first copy has left both tiers. Replacing a response, or moving it between the tiers, does not end that. Nor
// does Touch begin it. The mark is a hint: one that a restart loses costs the cluster a search.

// NarrowListener says whether the listener's Inserted and Evicted are only for tracked IDs. If so, Inserted is also
// called when an ID that is held becomes tracked. At first they are for all. Outdated is never narrowed.
func (hs *Holdings) NarrowListener(narrow bool) {
	hs.store.eachStripe(func(st *stripe) { st.narrow = narrow })
}

// Has reports whether a first copy of an ID is stored, in memory or on disk.
func (hs *Holdings) Has(id uint64) bool { return hs.has(id, false) }

// Tracked reports whether a first copy of an ID is held, and tracked.
func (hs *Holdings) Tracked(id uint64) bool { return hs.has(id, true) }

func (hs *Holdings) has(id uint64, tracked bool) bool {
	s := hs.store
	sh := s.shard(id)
	sh.mu.RLock()
	inMemory := sh.holds(id, tracked)
	sh.mu.RUnlock()
	if inMemory || len(s.disk.volumes) == 0 {
		return inMemory
	}
	st := s.lock(id)
	defer st.mu.Unlock()
	return st.holds(id, tracked)
}

// holds reports whether there is a first copy of an ID in either tier or between them, and if asked a tracked one.
func (st *stripe) holds(id uint64, tracked bool) bool {
	if st.shard(id).holds(id, tracked) || slices.ContainsFunc(st.queue.unwritten[id], func(j *job) bool { return j.entry.isFirst(tracked) }) {
		return true
	}
	for sl := range st.index.slots(id) {
		if !tracked || sl.Has(diskindex.Tracked) {
			return true
		}
	}
	return false
}

// Track marks an ID as tracked, if a first copy of it is held. It does not wait for the disk.
func (hs *Holdings) Track(id uint64) {
	st := hs.store.lock(id)
	defer st.mu.Unlock()
	st.track(id)
}

func (st *stripe) track(id uint64) {
	if !st.holds(id, false) || st.holds(id, true) {
		return
	}
	var recorded, whole int64
	for sl := range st.index.slots(id) {
		st.index.setFlag(sl, diskindex.Tracked)
		recorded += sl.Class().Size()
	}
	for _, e := range st.entries(id) {
		if e.state.Or(stateTracked); e.isFirst(true) {
			whole = e.objectSize()
		}
	}
	if st.listener != nil && st.narrow {
		if whole == 0 {
			whole = recorded
		}
		st.listener.Inserted(id, whole)
	}
}

// entries returns those of an ID that are in memory or on their way to the disk. One that is both comes twice.
func (st *stripe) entries(id uint64) []*Entry {
	entries := st.shard(id).appendID(nil, id)
	for _, j := range st.queue.unwritten[id] {
		entries = append(entries, j.entry)
	}
	return entries
}

// announce comes before a first copy enters either tier or the queue, and retract after one has left.
func (st *stripe) announce(id uint64, size int64, tracked bool) {
	if st.listener != nil && (tracked || !st.narrow) && !st.holds(id, st.narrow) {
		st.listener.Inserted(id, size)
	}
}

func (st *stripe) retract(id uint64, tracked bool) {
	if st.listener != nil && (tracked || !st.narrow) && !st.holds(id, st.narrow) {
		st.listener.Evicted(id)
	}
}
