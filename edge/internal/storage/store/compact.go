package store

import (
	"cmp"
	"maps"
	"slices"
	"unsafe"
)

// Go's maps and the eviction policies' tables never shrink. When many small
// entries give way to a few large ones, their empty rows are charged to the
// memory limit, until there are enough to be worth rebuilding the tables.

const (
	// rowCharge is the part of bookkeeping that outlives an entry.
	rowCharge  = bookkeeping - int64(unsafe.Sizeof(Entry{}))
	wasteShare = 8
)

func (st *stripe) emptyRows() int64 { return (st.peakEntries - st.stats.Entries) * rowCharge }

// tables is what the stripe takes besides its entries.
func (st *stripe) tables() int64 { return st.emptyRows() + st.spellings.count*spellingCharge }

// compact rebuilds the tables if they are too empty.
func (st *stripe) compact() {
	if st.emptyRows() <= st.store.cfg.Memory/int64(len(st.store.stripes))/wasteShare {
		return
	}
	st.peakEntries, st.secondary = st.stats.Entries, rebuilt(st.secondary)
	var entries []*Entry
	for i := range st.shards {
		sh := &st.shards[i]
		sh.mu.Lock()
		sh.heads, sh.slices = rebuilt(sh.heads), rebuilt(sh.slices)
		sh.mu.Unlock()
		entries = sh.snapshot(entries)
	}
	// The new policy knows only the order of the fetches.
	slices.SortFunc(entries, func(a, b *Entry) int { return cmp.Compare(a.FetchBegan, b.FetchBegan) })
	_ = st.openPolicy() // the same settings have been accepted before
	now := Now()
	for _, e := range entries {
		st.evict(st.policy.Add(st.access(e, 0, now), st.victims[:0]))
	}
}

// rebuilt differs from maps.Clone, which keeps a map's size.
func rebuilt[V any](m map[uint64]V) map[uint64]V { return maps.Collect(maps.All(m)) }
