package store

import (
	"cmp"
	"maps"
	"slices"
)

// Go's maps and the eviction policies' tables never shrink. When many small
// entries give way to a few large ones, their empty rows are charged to the
// memory limit, until there are enough to be worth rebuilding the tables.

const (
	// rowCharge is the part of bookkeeping that outlives an entry.
	rowCharge  = bookkeeping - 192
	wasteShare = 8
)

func (s *Store) emptyRows() int64 { return (s.peakEntries - s.stats.Entries) * rowCharge }

// tables is the memory that is neither entries nor reservations.
func (s *Store) tables() int64 {
	return s.stats.Tables + s.emptyRows() + s.peakSlots*slotCharge + s.spellings.count*spellingCharge
}

// compact rebuilds the tables that are too empty. The caller holds mu.
func (s *Store) compact() {
	if (s.peakSlots-s.stats.DiskEntries)*slotCharge > s.cfg.Memory/wasteShare {
		s.peakSlots = s.stats.DiskEntries
		s.eachShard(func(sh *shard) { sh.slots = slotIndex{rebuilt(sh.slots.single), rebuilt(sh.slots.several)} })
	}
	if s.emptyRows() > s.cfg.Memory/wasteShare {
		s.peakEntries, s.secondary = s.stats.Entries, rebuilt(s.secondary)
		s.eachShard(func(sh *shard) { sh.heads, sh.slices = rebuilt(sh.heads), rebuilt(sh.slices) })
		s.rebuildPolicy()
	}
}

func (s *Store) eachShard(change func(*shard)) {
	for i := range s.shards {
		s.shards[i].mu.Lock()
		change(&s.shards[i])
		s.shards[i].mu.Unlock()
	}
}

// rebuilt differs from maps.Clone, which keeps a map's size.
func rebuilt[V any](m map[uint64]V) map[uint64]V { return maps.Collect(maps.All(m)) }

// rebuildPolicy starts a new policy, which knows only the order of the fetches.
func (s *Store) rebuildPolicy() {
	var entries []*Entry
	for i := range s.shards {
		entries = s.shards[i].snapshot(entries)
	}
	slices.SortFunc(entries, func(a, b *Entry) int { return cmp.Compare(a.FetchBegan, b.FetchBegan) })
	_ = s.openPolicy() // the same settings have been accepted before
	now := Now()
	for _, e := range entries {
		s.evict(s.policy.Add(s.access(e, 0, now), s.victims[:0]))
	}
}
