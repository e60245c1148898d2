package store

import (
	"cmp"
	"slices"
)

// Variants appends to dst the responses in memory for name, without their
// slices, newest first. It does not keep name, and allocates only to grow dst.
func (s *Store) Variants(name string, dst []*Entry) []*Entry {
	id := nameID(name)
	sh := s.mem.shard(id)
	sh.mu.RLock()
	for e := sh.heads[id]; e != nil; e = e.next {
		if e.Name == name && s.rules.alive(e) {
			dst = append(dst, e)
		}
	}
	sh.mu.RUnlock()
	return dst
}

// Get returns the entry in memory for k, or nil.
func (s *Store) Get(k Key) *Entry {
	id := nameID(k.Name)
	sh := s.mem.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	if e := sh.occupant(id, k); e != nil && e.Key == k && s.rules.alive(e) {
		return e
	}
	return nil
}

// LoadVariants is Variants for a caller that can wait for the disk.
func (s *Store) LoadVariants(name string, dst []*Entry) []*Entry {
	start := len(dst)
	dst = s.Variants(name, dst)
	if s.disk == nil {
		return dst
	}
	id := nameID(name)
	for _, sl := range s.mem.shard(id).slotsOf(id) {
		if !sl.first || slices.ContainsFunc(dst[start:], func(e *Entry) bool { return e.part() == sl.part }) {
			continue
		}
		if e := s.disk.load(id, sl); e != nil && e.Name == name {
			dst = append(dst, e)
		}
	}
	slices.SortStableFunc(dst[start:], func(a, b *Entry) int { return cmp.Compare(b.FetchBegan, a.FetchBegan) })
	return dst
}

// Load is Get for a caller that can wait for the disk.
func (s *Store) Load(k Key) *Entry {
	if e := s.Get(k); e != nil || s.disk == nil {
		return e
	}
	id := nameID(k.Name)
	sh := s.mem.shard(id)
	sh.mu.RLock()
	sl, ok := sh.slots.find(id, k.part())
	sh.mu.RUnlock()
	if !ok {
		return nil
	}
	if e := s.disk.load(id, sl); e != nil && e.Key == k {
		return e
	}
	return nil
}
