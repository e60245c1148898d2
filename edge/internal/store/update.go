package store

import "slices"

// Write follows the purges of a name while a write to it is under way, so that
// the write's response is stored only if no other write can have followed it.
type Write struct {
	store *Store
	id    uint64 // of the normal name
	began Time

	// Guarded by Store.mu.
	purges  int
	held    bool
	refetch []*Entry
}

// BeginWrite is called before the write is sent. The Write must be ended.
func (s *Store) BeginWrite(name string) *Write {
	w := &Write{store: s, id: normalID(name), began: Now()}
	s.mu.Lock()
	defer s.mu.Unlock()
	id := nameID(name)
	w.held = s.mem.shard(id).holds(id)
	s.writes[w.id] = append(s.writes[w.id], w)
	return w
}

// Held reports whether there was a copy to update when the write began.
func (w *Write) Held() bool { return w.held }

// Put stores the write's response, after the write's own purge of the name. The
// draft's FetchBegan is from before the write was sent, or that of an entry which
// was found alive after BeginWrite. If there has been a
// second purge, the origin may have taken the two writes in either order.
func (w *Write) Put(draft *Entry) (*Entry, error) {
	s, e := w.store, pack(draft)
	s.mu.Lock()
	defer s.mu.Unlock()
	if w.purges != 1 || normalID(e.Name) != w.id || !s.rules.pass(e, max(e.FetchBegan, w.began)) {
		return nil, ErrPurged
	}
	return s.insert(e, interest{})
}

// End lets go of the copies that purges have asked to be fetched again. They
// were held back because Put might have made that needless.
func (w *Write) End() {
	s := w.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writes[w.id] = slices.DeleteFunc(s.writes[w.id], func(other *Write) bool { return other == w }); len(s.writes[w.id]) == 0 {
		delete(s.writes, w.id)
	}
	for _, e := range w.refetch {
		s.cfg.Refetch(e)
	}
}

// offerRefetch passes a purged entry on, once, if its purge asked for that. The caller holds mu.
func (s *Store) offerRefetch(e *Entry) {
	if !e.is(stateRefetch) || e.is(stateOffered) || e.Slice != 0 || e.Spare() || s.cfg.Refetch == nil {
		return
	}
	e.state.Or(stateOffered)
	if writes := s.writes[normalID(e.Name)]; writes != nil && len(writes[0].refetch) < s.cfg.MaxVariants {
		writes[0].refetch = append(writes[0].refetch, e)
	} else {
		s.cfg.Refetch(e)
	}
}
