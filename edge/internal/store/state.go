package store

// PurgeCursor returns the position in the purge log that the stored entries
// have reached, or nil if there is none.
func (s *Store) PurgeCursor() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cursor
}

// SetPurgeCursor records a position in the purge log, after its purges have
// been applied. The store keeps the slice.
func (s *Store) SetPurgeCursor(cursor []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cursor = cursor
}
