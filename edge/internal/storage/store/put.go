package store

import (
	"errors"
	"slices"
	"time"
)

// Why Put did not store an entry. None is a fault.
var (
	ErrPurged     = errors.New("purged while it was being fetched")
	ErrSuperseded = errors.New("a later fetch is already stored")
	ErrNoRoom     = errors.New("neither tier admitted it")
)

// Put stores a response from the origin, asked for by the given page (0 if unknown), in place of any with the same
// key. It shares a body that is in a buffer or on disk, to which the caller must have a reference, and copies all
// else. It returns the stored entry, and takes no reference for the caller. It may wait a little for the disk.
func (s *Store) Put(draft *Entry, page uint64) (*Entry, error) {
	return s.put(s.pack(draft), interest{page: page}, s.unpurged(draft.FetchBegan))
}

// PutCopy is Put for an entry from a peer, whose fetch may lie further back
// than this store remembers purges. The peer has applied those. The eviction
// policy is told the interval to expect between its requests, since none has
// reached it here yet.
func (s *Store) PutCopy(draft *Entry, page uint64, interval time.Duration) (*Entry, error) {
	in := interest{page: page, interval: interval}
	if interval > 0 && len(s.disk.volumes) > 0 {
		in.requests = uint32(min(s.disk.round()/interval, 1<<10))
	}
	return s.put(s.pack(draft), in, s.unpurged(s.vettedByPeer(draft)))
}

// Adopt is PutCopy for an entry that a peer gives up, and that has had this many requests there: it is worth as much
// here. It names no page.
func (s *Store) Adopt(draft *Entry, requests uint32) error {
	_, err := s.put(s.pack(draft), interest{requests: requests}, s.unpurged(s.vettedByPeer(draft)))
	return err
}

func (s *Store) vettedByPeer(draft *Entry) Time {
	return max(draft.FetchBegan, Now().Add(-s.cfg.PeerLag))
}

// PutDerived stores another form of a stored entry, such as a compressed one.
// Whatever purges the source, or has done so, purges the new entry too.
func (s *Store) PutDerived(draft, source *Entry, page uint64) (*Entry, error) {
	e := s.pack(draft)
	e.FetchBegan = source.FetchBegan
	return s.put(e, interest{page: page}, func(st *stripe, e *Entry, in *interest) bool {
		// A purge by name cannot have reached a source that was only read from disk.
		current := st.resident(source) || source.Stored() && st.occupant(source) == nil && st.recorded(source.address()) &&
			!s.Purges.namePurgedSince(source.Name, source.FetchBegan)
		if !current || !s.rules.alive(source) {
			return false
		}
		e.checked.Store(source.checked.Load())
		e.state.Or(source.state.Load() & (stateSoftPurged | statePurged | stateSpare))
		in.requests = uint32(st.demand.countAt(source.address()).Requests())
		return true
	})
}

// A vetting says, with its stripe locked, whether a new entry may be stored.
type vetting func(*stripe, *Entry, *interest) bool

// unpurged vets an entry that the purges before a time are known not to match.
func (s *Store) unpurged(vetted Time) vetting {
	return func(_ *stripe, e *Entry, _ *interest) bool {
		return s.rules.pass(e, vetted) && !s.Purges.namePurgedSince(e.Name, vetted)
	}
}

// put stores a packed entry, and releases the caller's reference to it.
func (s *Store) put(e *Entry, in interest, vet vetting) (*Entry, error) {
	defer s.fit()
	defer e.Release()
	awaited := s.disk.awaitRoom(e, in.page)
	st := s.lock(e.id)
	defer st.mu.Unlock()
	if !vet(st, e, &in) {
		return nil, ErrPurged
	}
	if err := st.insert(e, in, awaited); err != nil {
		return nil, err
	}
	return e, nil
}

// insert offers e to both tiers.
func (st *stripe) insert(e *Entry, in interest, awaited *volume) error {
	now, a := Now(), e.address()
	st.drainTouches(now)
	old := st.occupant(e)
	previous := old
	if j := st.queue.jobAt(a); old == nil && j != nil {
		previous = j.entry
	}
	if previous != nil && (previous.FetchBegan > e.FetchBegan || e.Spare() && !previous.Spare()) {
		return ErrSuperseded
	}
	st.spellings.note(e.Name, e.id, st.hasCopy)
	st.outdate(previous, e)
	if !e.Spare() && in.page != 0 {
		st.track(e.id)
	}
	if !e.Spare() && (in.page != 0 || st.holds(e.id, true)) {
		e.state.Or(stateTracked)
	}
	queued := len(st.store.disk.volumes) > 0 && !e.Spare() && st.replaceRecords(e, in, awaited)
	if queued && st.appraiser != nil {
		e.state.Or(stateBacked)
	}
	// What the disk has taken need not pass through memory.
	if !e.Streamed() && (!queued || old != nil || st.wantsBacked(a, e.Size())) && st.admit(e, in, now) {
		return nil
	}
	if old != nil {
		st.discard(old)
	}
	if !queued {
		return ErrNoRoom
	}
	return nil
}

// replaceRecords kills what the disk has at e's address, and offers it e. The kill comes second, so that the listener
// does not see the name go and come again.
func (st *stripe) replaceRecords(e *Entry, in interest, awaited *volume) (queued bool) {
	a := e.address()
	count, oldJob := st.demand.countAt(a).Requested(), st.queue.jobAt(a)
	for count.Requests() < int(in.requests) && count < count.Requested() {
		count = count.Requested()
	}
	queued = st.queue.offer(e, in.page, count, awaited)
	if oldJob != nil {
		st.queue.cancel(oldJob)
	}
	for _, sl := range st.index.slotsAt(a, make([]slot, 0, 2)) {
		st.index.kill(sl)
	}
	if queued {
		count = 0
	}
	st.demand.remember(a, count)
	st.demand.tick()
	return queued
}

// hasCopy counts spare copies too.
func (st *stripe) hasCopy(id uint64) bool {
	return st.shard(id).heads[id] != nil || st.holds(id, false)
}

// Remove drops one entry from both tiers, unless it has been replaced in memory or on the way to the disk.
func (s *Store) Remove(e *Entry) {
	st := s.lock(e.id)
	defer st.mu.Unlock()
	now, j := st.occupant(e), st.queue.jobAt(e.address())
	if now != nil && now.FetchBegan != e.FetchBegan || now != nil && now.Spare() != e.Spare() || j != nil && j.entry.FetchBegan > e.FetchBegan {
		return
	}
	st.outdate(e, nil)
	if now != nil {
		st.discard(now)
	}
	st.index.dropRecords(e.address())
}

// RemoveID drops everything of an ID, as after a move to another edge.
func (s *Store) RemoveID(id uint64) {
	st := s.lock(id)
	defer st.mu.Unlock()
	for _, e := range st.shard(id).appendID(nil, id) {
		st.discard(e)
	}
	for _, j := range slices.Clone(st.queue.unwritten[id]) {
		st.queue.cancel(j)
	}
	for _, sl := range slices.Backward(slices.Collect(st.index.slots(id))) {
		st.index.kill(sl)
	}
}
