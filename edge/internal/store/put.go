package store

import (
	"errors"
	"time"
)

// Why Put did not store an entry. None is a fault.
var (
	ErrPurged     = errors.New("purged while it was being fetched")
	ErrSuperseded = errors.New("a later fetch is already stored")
	ErrNoRoom     = errors.New("the eviction policy did not admit it")
)

// Put stores a response from the origin, asked for by the given page (0 if
// unknown), in place of any with the same key. It copies all of the draft but a
// large Body, which must not change afterwards. It returns the stored entry.
func (s *Store) Put(draft *Entry, page uint64) (*Entry, error) {
	return s.put(pack(draft), interest{page: page}, draft.FetchBegan)
}

// PutCopy is Put for an entry from a peer, whose fetch may lie further back
// than this store remembers purges. The peer has applied those. The eviction
// policy is told the interval to expect between its requests, since none has
// reached it here yet.
func (s *Store) PutCopy(draft *Entry, page uint64, interval time.Duration) (*Entry, error) {
	return s.put(pack(draft), interest{page, interval}, s.vettedByPeer(draft))
}

func (s *Store) vettedByPeer(draft *Entry) Time {
	return max(draft.FetchBegan, Now().Add(-s.cfg.PeerLag))
}

// interest is what the eviction policy is told of the demand for a new entry.
type interest struct {
	page     uint64
	interval time.Duration
}

// PutDerived stores another form of a stored entry, such as a compressed one.
// Whatever purges the source, or has done so, purges the new entry too.
func (s *Store) PutDerived(draft, source *Entry, page uint64) (*Entry, error) {
	e := pack(draft)
	e.FetchBegan = source.FetchBegan
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.resident(source) || !s.alive(source) {
		return nil, ErrPurged
	}
	e.checked.Store(source.checked.Load())
	e.state.Or(source.state.Load() & (stateSoftPurged | statePurged | stateSpare))
	return s.insert(e, interest{page: page})
}

// put stores e unless it is purged. Purges before vetted are known not to match it.
func (s *Store) put(e *Entry, in interest, vetted Time) (*Entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.passesRules(e, vetted) || s.names.purgedSince(normalID(e.Name), vetted) {
		return nil, ErrPurged
	}
	return s.insert(e, in)
}

// passesRules checks a new entry against the purges by tag and prefix. The caller holds mu.
func (s *Store) passesRules(e *Entry, vetted Time) bool {
	c, gen, horizon := s.rules.match(e.Name, e.Tags)
	e.checked.Store(gen)
	return c.state(e.FetchBegan) == 0 && (horizon == 0 || vetted > horizon)
}

// insert stores e in both tiers. The caller holds mu.
func (s *Store) insert(e *Entry, in interest) (*Entry, error) {
	s.noteSpelling(e.Name, e.id)
	stored, err := s.admit(e, in)
	if !errors.Is(err, ErrSuperseded) && !e.Spare() {
		s.dropFromDisk(e.id, e.part())
		s.enqueue(e)
	}
	return stored, err
}

// admit links e in and lets the policy make room. The caller holds mu.
func (s *Store) admit(e *Entry, in interest) (*Entry, error) {
	sh := s.shard(e.id)
	old := sh.occupant(e.id, e.Key)
	if old != nil && (old.FetchBegan > e.FetchBegan || e.Spare() && !old.Spare()) {
		return nil, ErrSuperseded
	}
	s.outdate(old, e)
	if old != nil {
		e.state.Or(old.state.Load() & statePrimary)
	} else {
		if e.Slice == 0 && s.byPolicyKey(e.id) == nil {
			e.state.Or(statePrimary)
		}
		if s.byPolicyKey(e.policyKey()) != nil {
			return nil, ErrNoRoom // two keys share a hash
		}
	}
	now := Now()
	s.drainTouches(now)
	if !e.Spare() && !sh.holds(e.id) {
		s.listener.Inserted(e.id, e.objectSize())
	}
	sh.swap(old, e)
	s.account(old, -1)
	s.account(e, +1)
	// If e is itself the oldest variant, the policy must not learn a key that it could later name as a victim.
	if s.limitVariants(sh.heads[e.id]); !s.resident(e) {
		return nil, ErrNoRoom
	}
	access := s.access(e, in.page, now)
	access.Interval = in.interval
	s.evict(s.policy.Add(access, s.victims[:0]))
	s.fit()
	if !s.resident(e) {
		return nil, ErrNoRoom
	}
	return e, nil
}

func (s *Store) limitVariants(e *Entry) {
	for n := 0; e != nil; e, n = e.next, n+1 {
		if n == s.cfg.MaxVariants {
			s.discard(e)
			return
		}
	}
}

func (s *Store) resident(e *Entry) bool { return s.shard(e.id).occupant(e.id, e.Key) == e }

// account counts e in (+1) or out (-1).
func (s *Store) account(e *Entry, sign int64) {
	if e == nil {
		return
	}
	s.stats.Entries += sign
	s.peakEntries = max(s.peakEntries, s.stats.Entries)
	s.stats.Bytes += sign * e.charge()
	if e.Spare() {
		s.stats.SpareEntries += sign
		s.stats.SpareBytes += sign * e.charge()
	}
	switch {
	case e.is(statePrimary):
	case sign > 0:
		s.secondary[e.policyKey()] = e
	default:
		delete(s.secondary, e.policyKey())
	}
}

// unlink takes a resident entry out of memory. The caller holds mu.
func (s *Store) unlink(e *Entry) {
	sh := s.shard(e.id)
	sh.swap(e, nil)
	s.account(e, -1)
	if !e.Spare() && !sh.holds(e.id) {
		s.listener.Evicted(e.id)
	}
}

// discard drops an entry that the policy did not choose. The caller holds mu.
func (s *Store) discard(e *Entry) {
	if s.resident(e) {
		s.policy.Remove(e.policyKey())
		s.unlink(e)
	}
}

// Remove drops one entry from both tiers, unless it has been replaced in memory.
func (s *Store) Remove(e *Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := s.shard(e.id).occupant(e.id, e.Key); now == nil || now == e {
		s.outdate(e, nil)
		s.discard(e)
		s.dropFromDisk(e.id, e.part())
	}
}

// RemoveID drops everything of an ID, as after a move to another edge.
func (s *Store) RemoveID(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sh := s.shard(id)
	for _, e := range sh.appendID(nil, id) {
		s.discard(e)
	}
	if s.disk == nil {
		return
	}
	for _, e := range s.disk.unwritten[id] {
		e.state.Or(stateDropped)
	}
	for _, sl := range sh.slots.appendID(nil, id) {
		s.killSlot(id, sl)
	}
}
