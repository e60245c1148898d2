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

// PutDerived stores another form of a stored entry, such as a compressed one.
// Whatever purges the source, or has done so, purges the new entry too.
func (s *Store) PutDerived(draft, source *Entry, page uint64) (*Entry, error) {
	e := pack(draft)
	e.FetchBegan = source.FetchBegan
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.mem.resident(source) || !s.rules.alive(source) {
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
	if !s.rules.pass(e, vetted) || s.namePurgedSince(e.Name, vetted) {
		return nil, ErrPurged
	}
	return s.insert(e, in)
}

// hasCopy counts spare copies, and those on their way to the disk. The caller holds mu.
func (s *Store) hasCopy(id uint64) bool {
	return s.mem.shard(id).heads[id] != nil || s.mem.shard(id).holds(id) || s.disk.unwritten(id) != nil
}

// insert stores e in both tiers. The caller holds mu.
func (s *Store) insert(e *Entry, in interest) (*Entry, error) {
	s.mem.spellings.note(e.Name, e.id, s.hasCopy)
	stored, err := s.mem.admit(e, in)
	if !errors.Is(err, ErrSuperseded) && !e.Spare() {
		s.disk.drop(e.id, e.part())
		s.disk.enqueue(e)
		if in.page != 0 && s.hasCopy(e.id) {
			s.mem.track(e.id)
		}
	}
	return stored, err
}

// Remove drops one entry from both tiers, unless it has been replaced in memory.
func (s *Store) Remove(e *Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if now := s.mem.shard(e.id).occupant(e.id, e.Key); now == nil || now == e {
		s.mem.outdate(e, nil)
		s.mem.discard(e)
		s.disk.drop(e.id, e.part())
	}
}

// RemoveID drops everything of an ID, as after a move to another edge.
func (s *Store) RemoveID(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sh := s.mem.shard(id)
	for _, e := range sh.appendID(nil, id) {
		s.mem.discard(e)
	}
	for _, e := range s.disk.unwritten(id) {
		e.state.Or(stateDropped)
	}
	for _, sl := range sh.slots.appendID(nil, id) {
		s.disk.killSlot(id, sl)
	}
}
