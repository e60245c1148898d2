package store

import (
	"iter"
	"slices"
)

// Stats is a snapshot of the store's size.
type Stats struct {
	Entries   int64 // in memory
	Bytes     int64 // what they take, bookkeeping included
	Reserved  int64 // by Reserve
	Tables    int64 // the store's own tables, with the disk's index and queue
	Evictions int64 // from memory, since Open

	// Those of the entries that are spare copies.
	SpareEntries, SpareBytes int64

	// Capacity and Used are in the eviction policy's unit: bytes of memory,
	// unless Config chose another.
	Capacity, Used int64

	DiskEntries, DiskBytes            int64
	DiskReads, DiskWrites, DiskErrors int64
	DiskDegraded                      bool // a disk is configured, but not being written
}

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.mem.stats
	stats.Capacity, stats.Used, stats.Tables = s.mem.capacity, s.mem.policy.Used(), s.mem.tables()
	stats.DiskErrors = s.faults.count.Load()
	stats.DiskDegraded = s.cfg.Dir != "" && (s.disk == nil || s.disk.paused())
	if s.disk != nil {
		stats.DiskBytes, stats.DiskReads, stats.DiskWrites = s.disk.log.Used(), s.disk.reads, s.disk.writes
	}
	return stats
}

// Inventory yields once the ID and size of each first copy, with no lock held.
// The size of a name that is on disk only is that of its records.
func (s *Store) Inventory() iter.Seq2[uint64, int64] {
	return func(yield func(uint64, int64) bool) {
		sizes := map[uint64]int64{}
		for i := range s.mem.shards {
			sh := &s.mem.shards[i]
			clear(sizes)
			sh.mu.RLock()
			for id, sl := range sh.slots.all {
				sizes[id] += int64(sl.place.Size)
			}
			sh.mu.RUnlock()
			for _, e := range sh.snapshot(nil) {
				if s.rules.alive(e) && !e.Spare() {
					sizes[e.id] = e.objectSize()
				}
			}
			for id, size := range sizes {
				if !yield(id, size) {
					return
				}
			}
		}
	}
}

// ByID yields the entries of an ID that may be handed to a peer, responses
// before slices, reading from disk one at a time. It leaves out the Unconfirmed,
// and counts as no hit.
func (s *Store) ByID(id uint64) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		sh := s.mem.shard(id)
		sh.mu.RLock()
		entries := sh.appendID(nil, id)
		slots := slices.DeleteFunc(sh.slots.appendID(nil, id), func(sl slot) bool { return sh.byPart(id, sl.part) != nil })
		sh.mu.RUnlock()
		offer := func(e *Entry) bool { return e == nil || s.Standing(e) >= Unconfirmed || yield(e) }
		for _, first := range [...]bool{true, false} {
			for _, e := range entries {
				if (e.Slice == 0) == first && !offer(e) {
					return
				}
			}
			for _, sl := range slots {
				if sl.first == first && !offer(s.disk.peek(id, sl)) {
					return
				}
			}
		}
	}
}

// Holds reports whether a first copy of an ID is stored, in memory or on disk.
func (s *Store) Holds(id uint64) bool {
	sh := s.mem.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.holds(id)
}
