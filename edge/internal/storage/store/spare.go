package store

import "github.com/covey-cdn/covey/edge/internal/storage/diskindex"

// A spare copy is an entry that another edge holds too, kept here to save the hop. It is looked up and purged like
// any other. But the listener never hears of it, it stays off the disk, and the policy prices it lower.

// Spares deals with those, and with the entries that have one elsewhere.
type Spares struct{ store *Store }

// Spare reports whether the entry is a spare copy.
func (e *Entry) Spare() bool { return e.is(stateSpare) }

// Mark notes that another edge may keep a spare copy of an entry.
func (sp *Spares) Mark(e *Entry) {
	if e.is(stateHasSpare) || !e.Stored() {
		return
	}
	st := sp.store.lock(e.id)
	defer st.mu.Unlock()
	e.state.Or(stateHasSpare)
	if twin := st.occupant(e); twin != nil {
		twin.state.Or(stateHasSpare)
	}
	if j := st.queue.jobAt(e.address()); j != nil {
		j.entry.state.Or(stateHasSpare)
	}
	for _, sl := range st.index.slotsAt(e.address(), make([]slot, 0, 2)) {
		st.index.setFlag(sl, diskindex.HasSpare)
	}
}

// Wants reports whether a spare copy of an object, with a body of this size, is worth its room.
func (sp *Spares) Wants(id uint64, size int64) bool {
	st := sp.store.lock(id)
	defer st.mu.Unlock()
	return st.appraiser != nil && sp.store.cfg.EvictionOptions.HopPrice > 0 && st.appraiser.Wants(st.prospect(id, size, 0))
}

// Passed counts a request that another edge's copy has answered. Like Touch, it never waits for the policy.
func (sp *Spares) Passed(id uint64) { sp.store.stripe(id).note(id, touch{passed: id}) }

// Put is PutCopy for a spare copy. It replaces no first copy, and takes no slice.
func (sp *Spares) Put(draft *Entry) (*Entry, error) {
	s := sp.store
	if draft.Slice != 0 {
		return nil, ErrNoRoom
	}
	e := s.pack(draft)
	e.state.Or(stateSpare)
	return s.put(e, interest{}, s.unpurged(s.vettedByPeer(draft)))
}

// Promote makes the spare copies of an ID first ones, since the cluster looks for the object here.
func (sp *Spares) Promote(id uint64) {
	st := sp.store.lock(id)
	defer st.mu.Unlock()
	for _, e := range st.shard(id).appendID(nil, id) {
		if !e.Spare() || !st.resident(e) {
			continue
		}
		if st.holds(id, true) {
			e.state.Or(stateTracked)
		}
		st.announce(id, e.objectSize(), e.is(stateTracked))
		st.account(e, -1)
		e.state.And(^stateSpare)
		if st.account(e, +1); len(sp.store.disk.volumes) > 0 && st.replaceRecords(e, interest{}, nil) {
			e.state.Or(stateBacked)
		}
		st.evict(st.policy.Add(st.access(e, 0, Now()), st.victims[:0]))
	}
}

// Remove drops the spare copies of an ID.
func (sp *Spares) Remove(id uint64) {
	st := sp.store.lock(id)
	defer st.mu.Unlock()
	for _, e := range st.shard(id).appendID(nil, id) {
		if e.Spare() {
			st.discard(e)
		}
	}
}

// InMemory reports whether any response of an ID is in memory, as a spare copy or not.
func (hs *Holdings) InMemory(id uint64) bool {
	sh := hs.store.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.heads[id] != nil
}

// outdate has the spare copies of an entry recalled, if it gives way to something else while they are still fresh.
// A nil successor is none. A nil entry is whatever the disk has in the successor's place, of which less is known.
func (st *stripe) outdate(e, successor *Entry) {
	var copied, same bool
	if e != nil {
		copied = e.is(stateHasSpare) && e.FreshUntil > Now()
		same = copied && successor != nil && successor.sameBody(e) && successor.Status == e.Status && successor.FreshUntil >= e.FreshUntil
	} else if !successor.Spare() {
		for _, sl := range st.index.slotsAt(successor.address(), make([]slot, 0, 2)) {
			copied, same = copied || sl.Has(diskindex.HasSpare), successor.extent.Load() != nil
		}
	}
	switch {
	case copied && same:
		successor.state.Or(stateHasSpare)
	case copied && st.listener != nil && e != nil:
		st.listener.Outdated(e.id)
	case copied && st.listener != nil:
		st.listener.Outdated(successor.id)
	}
}
