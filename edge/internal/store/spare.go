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
	policy, appraises := s.mem.policy.(eviction.Appraiser)
	return appraises && policy.Wants(s.mem.prospect(id, size, 0))
}

// Passed counts a request that another edge's copy has answered. Like Touch, it never waits for the policy.
func (s *Store) Passed(id uint64) { s.note(id, touch{passed: id}) }

// PutSpare is PutCopy for a spare copy. It replaces no first copy, and takes no slice.
func (s *Store) PutSpare(draft *Entry) (*Entry, error) {
	if draft.Slice != 0 {
		return nil, ErrNoRoom
	}
	e := pack(draft)
	e.state.Or(stateSpare)
	return s.put(e, interest{}, s.vettedByPeer(draft))
}

// Promote makes the spare copies of an ID first ones, since the cluster looks for the object here.
func (s *Store) Promote(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.mem.shard(id).appendID(nil, id) {
		if e.Spare() && s.mem.resident(e) {
			s.mem.promote(e)
			s.disk.enqueue(e)
		}
	}
}

func (m *memory) promote(e *Entry) {
	m.announce(e.id, e.objectSize())
	m.account(e, -1)
	e.state.And(^stateSpare)
	m.account(e, +1)
	m.evict(m.policy.Add(m.access(e, 0, Now()), m.victims[:0]))
}

// RemoveSpares drops the spare copies of an ID.
func (s *Store) RemoveSpares(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.mem.shard(id).appendID(nil, id) {
		if e.Spare() {
			s.mem.discard(e)
		}
	}
}

// InMemory reports whether any response of an ID is in memory, as a spare copy or not.
func (s *Store) InMemory(id uint64) bool {
	sh := s.mem.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.heads[id] != nil
}

// outdate has the spare copies of an entry recalled, if it gives way to something else while they are still
// fresh. A nil successor is none.
func (x *index) outdate(e, successor *Entry) {
	switch {
	case e == nil || !e.is(stateLent) || e.FreshUntil <= Now():
	case successor != nil && asString(successor.Body) == asString(e.Body) && successor.Status == e.Status && successor.FreshUntil >= e.FreshUntil:
		successor.Lend()
	default:
		x.listener.Outdated(e.id)
	}
}
