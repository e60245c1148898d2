package store

import "github.com/covey-cdn/covey/edge/eviction"

// A spare copy is an entry that another edge holds too, kept here to save the hop. It is looked up and purged like
// any other. But the listener never hears of it, it stays off the disk, and the policy prices it lower.

// Spare reports whether the entry is a spare copy.
func (e *Entry) Spare() bool { return e.is(stateSpare) }

// Lend notes that another edge may keep a spare copy of the entry.
func (e *Entry) Lend() { e.state.Or(stateLent) }

// WantsSpare reports whether a spare copy of an object, with a body of this size, is worth its room.
func (s *Store) WantsSpare(id uint64, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	policy, appraises := s.policy.(eviction.Appraiser)
	return appraises && policy.Wants(s.prospect(id, size, 0))
}

// Passed counts a request that another edge's copy has answered. Like Touch, it never waits for the policy.
func (s *Store) Passed(id uint64) { s.note(id, touch{passed: id}) }

// PutSpare is PutCopy for a spare copy. It replaces no first copy.
func (s *Store) PutSpare(draft *Entry) (*Entry, error) {
	e := pack(draft)
	e.state.Or(stateSpare)
	return s.put(e, interest{}, s.vettedByPeer(draft))
}

// Promote makes the spare copies of an ID first ones, since the cluster looks for the object here.
func (s *Store) Promote(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sh := s.shard(id)
	for _, e := range sh.appendID(nil, id) {
		if !e.Spare() || !s.resident(e) {
			continue
		}
		if !sh.holds(id) {
			s.listener.Inserted(id, e.objectSize())
		}
		s.account(e, -1)
		e.state.And(^stateSpare)
		s.account(e, +1)
		s.enqueue(e)
		s.evict(s.policy.Add(s.access(e, 0, Now()), s.victims[:0]))
	}
}

// RemoveSpares drops the spare copies of an ID.
func (s *Store) RemoveSpares(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.shard(id).appendID(nil, id) {
		if e.Spare() {
			s.discard(e)
		}
	}
}

// InMemory reports whether any response of an ID is in memory, as a spare copy or not.
func (s *Store) InMemory(id uint64) bool {
	sh := s.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.heads[id] != nil
}

// outdate has the spare copies of an entry recalled, if it gives way to something else while they are still
// fresh. A nil successor is none. The caller holds mu.
func (s *Store) outdate(e, successor *Entry) {
	switch {
	case e == nil || !e.is(stateLent) || e.FreshUntil <= Now():
	case successor != nil && asString(successor.Body) == asString(e.Body) && successor.Status == e.Status && successor.FreshUntil >= e.FreshUntil:
		successor.Lend()
	default:
		s.listener.Outdated(e.id)
	}
}
