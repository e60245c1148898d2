package store

import (
	"iter"
	"slices"
)

// Stats is a snapshot of the store's size.
type Stats struct {
	Entries   int64 // in memory
	Bytes     int64 // what they take, bookkeeping included
	BodyBytes int64
	Reserved  int64 // by Reserve
	Tables    int64 // the store's own tables
	Evictions int64 // from memory, since Open

	// Capacity and Used are in the eviction policy's unit: bytes of memory,
	// unless Config chose another.
	Capacity, Used int64
}

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	stats.Capacity, stats.Used = s.capacity, s.policy.Used()
	return stats
}

// Entries yields the entries in memory, with no lock held. It may miss those
// stored meanwhile.
func (s *Store) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		var entries []*Entry
		for i := range s.shards {
			entries = s.shards[i].snapshot(entries[:0])
			for _, e := range entries {
				if s.alive(e) && !yield(e) {
					return
				}
			}
		}
	}
}

// Inventory yields once the ID and size of each name held, with no lock held.
func (s *Store) Inventory() iter.Seq2[uint64, int64] {
	return func(yield func(uint64, int64) bool) {
		seen := map[uint64]bool{}
		var shard uint64
		for e := range s.Entries() {
			if e.id%shardCount != shard {
				shard = e.id % shardCount
				clear(seen)
			}
			if seen[e.id] {
				continue
			}
			seen[e.id] = true
			if !yield(e.id, max(e.TotalSize, int64(len(e.Body)))) {
				return
			}
		}
	}
}

// ByID yields the entries of an ID that may be handed to a peer, first slices
// first. It leaves out the Unconfirmed, and counts as no hit.
func (s *Store) ByID(id uint64) iter.Seq[*Entry] {
	return slices.Values(slices.DeleteFunc(s.inMemory(id), func(e *Entry) bool { return s.Standing(e) >= Unconfirmed }))
}

// Holds reports whether anything of an ID is stored.
func (s *Store) Holds(id uint64) bool {
	sh := s.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.holds(id)
}
