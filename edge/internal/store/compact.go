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

func (m *memory) emptyRows() int64 { return (m.peakEntries - m.stats.Entries) * rowCharge }

// tables is the memory that is neither entries nor reservations.
func (m *memory) tables() int64 {
	return m.stats.Tables + m.emptyRows() + m.peakSlots*slotCharge + m.spellings.count*spellingCharge
}

// compact rebuilds the tables that are too empty.
func (m *memory) compact() {
	if (m.peakSlots-m.stats.DiskEntries)*slotCharge > m.cfg.Memory/wasteShare {
		m.peakSlots = m.stats.DiskEntries
		m.eachShard(func(sh *shard) { sh.slots = slotIndex{rebuilt(sh.slots.single), rebuilt(sh.slots.several)} })
	}
	if m.emptyRows() > m.cfg.Memory/wasteShare {
		m.peakEntries, m.secondary = m.stats.Entries, rebuilt(m.secondary)
		m.eachShard(func(sh *shard) { sh.heads, sh.slices = rebuilt(sh.heads), rebuilt(sh.slices) })
		m.rebuildPolicy()
	}
}

func (m *memory) eachShard(change func(*shard)) {
	for i := range m.shards {
		m.shards[i].mu.Lock()
		change(&m.shards[i])
		m.shards[i].mu.Unlock()
	}
}

// rebuilt differs from maps.Clone, which keeps a map's size.
func rebuilt[V any](m map[uint64]V) map[uint64]V { return maps.Collect(maps.All(m)) }

// rebuildPolicy starts a new policy, which knows only the order of the fetches.
func (m *memory) rebuildPolicy() {
	entries := slices.SortedFunc(m.all, func(a, b *Entry) int { return cmp.Compare(a.FetchBegan, b.FetchBegan) })
	_ = m.openPolicy() // the same settings have been accepted before
	now := Now()
	for _, e := range entries {
		m.evict(m.policy.Add(m.access(e, 0, now), m.victims[:0]))
	}
}
