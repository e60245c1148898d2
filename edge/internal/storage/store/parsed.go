package store

// Parsed is what a reader has made of an entry's body. It lives and is charged with the entry in memory, and is
// never written to a disk or a peer.
type Parsed interface {
	// Footprint is the memory that it takes.
	Footprint() int64
}

// Parsed returns what SetParsed has kept, or nil.
func (e *Entry) Parsed() Parsed {
	if p := e.parsed.Load(); p != nil {
		return *p
	}
	return nil
}

// SetParsed keeps p with an entry that is in memory, in place of a smaller one, unless it would crowd others out.
func (s *Store) SetParsed(e *Entry, p Parsed, page uint64) {
	st := s.lock(e.id)
	defer st.mu.Unlock()
	growth, now := p.Footprint(), Now()
	if old := e.Parsed(); old != nil {
		growth -= old.Footprint()
	}
	st.drainTouches(now) // That may evict e.
	if growth < 0 || p.Footprint() > s.cfg.Memory/16 || !st.resident(e) {
		return
	}
	if e.parsed.Store(&p); growth == 0 {
		return
	}
	st.account(e, -1)
	e.charge += growth
	st.account(e, +1)
	st.evict(st.policy.Add(st.access(e, page, now), st.victims[:0]))
	st.fit()
}
