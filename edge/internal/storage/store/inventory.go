package store

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/worth"
)

// Stats is a snapshot of the store's size.
type Stats struct {
	Entries   int64 // in memory
	Bytes     int64 // what they take, bookkeeping included
	Reserved  int64 // by Reserve, and by the bodies that are in use and not in memory's entries
	Loose     int64 // those bodies alone
	Tables    int64 // the store's own tables, with the disk's index, and the arena's free pages
	Evictions int64 // from memory, since Open

	// Those of the entries that are spare copies.
	SpareEntries, SpareBytes int64

	// Capacity and Used are in the eviction policy's unit: bytes of memory,
	// unless Config chose another.
	Capacity, Used int64

	DiskEntries, DiskBytes            int64
	DiskReads, DiskWrites, DiskErrors int64
	DiskDegraded                      bool // a device is configured, but not being written
}

// Stats returns the present figures.
func (s *Store) Stats() Stats {
	t, d := &s.disk, s.Disk()
	stats := Stats{
		Reserved: s.budget.transient(), Loose: s.budget.loose(), Tables: s.budget.fixed(),
		DiskEntries: d.Entries, DiskBytes: d.Used, DiskDegraded: d.Degraded,
		DiskReads: t.reads.Load(), DiskWrites: t.writes.Load(), DiskErrors: t.faults.count.Load(),
	}
	s.eachStripe(func(st *stripe) {
		stats.Entries += st.stats.Entries
		stats.Bytes += st.stats.Bytes
		stats.Evictions += st.stats.Evictions
		stats.SpareEntries += st.stats.SpareEntries
		stats.SpareBytes += st.stats.SpareBytes
		stats.Tables += st.tables()
		stats.Capacity += st.wantedCapacity()
		stats.Used += st.policy.Used()
	})
	return stats
}

// Disk is the size of the disk tier, over all its devices. It is zero if there is none.
type Disk struct {
	// Capacity leaves out devices that have been lost, and not those that are only slow or full for now. The cluster
	// hashes objects by it, so it must change seldom, and be the same after a restart with the same settings.
	Capacity int64
	// Used is the bytes that are not free for new records, and Entries the records.
	Used, Entries int64
	// Degraded says that some of what is configured is not being written.
	Degraded bool
	// VictimAge is Store.VictimAge for the disk: about the time between requests of the least valuable object that it
	// keeps. It is 0 if that is not known.
	VictimAge time.Duration
}

// Disk returns the present figures.
func (s *Store) Disk() Disk {
	d := Disk{Degraded: len(s.disk.volumes) < len(s.cfg.Devices)}
	for _, v := range s.disk.volumes {
		if d.Degraded = d.Degraded || !v.writable(); !v.lost.Load() {
			d.Capacity, d.Used, d.Entries = d.Capacity+v.size, d.Used+v.log.Used(), d.Entries+v.rows.Load()
		}
	}
	if d.Capacity > 0 {
		d.VictimAge = s.disk.victimAge()
	}
	return d
}

// Holding is an ID of which a first copy is held.
type Holding struct {
	ID uint64
	// Size is roughly that of all its entries.
	Size int64
	// Requests is the store's count of its recent requests, at least 1. It is for another store's Adopt.
	Requests uint32
}

// A first copy, in either tier, as an inventory sees it.
type firstCopy struct {
	id    uint64
	count worth.Count
	// size is the record's, unless whole.
	size           int64
	whole, tracked bool
}

// list yields once each ID that has a wanted copy, a shard at a time and with no lock held.
func (hs *Holdings) list(wanted func(firstCopy) bool) iter.Seq[Holding] {
	return func(yield func(Holding) bool) {
		var copies []firstCopy
		for shard := range hs.store.shards {
			copies = hs.store.stripeOfShard(shard).appendCopies(copies[:0], shard, wanted)
			slices.SortFunc(copies, func(a, b firstCopy) int { return cmp.Compare(a.id, b.id) })
			for rest := copies; len(rest) > 0; {
				h, whole := Holding{ID: rest[0].id, Requests: 1}, int64(0)
				for ; len(rest) > 0 && rest[0].id == h.ID; rest = rest[1:] {
					if h.Requests = max(h.Requests, uint32(rest[0].count.Requests())); rest[0].whole {
						whole = rest[0].size
					} else {
						h.Size += rest[0].size
					}
				}
				if h.Size = cmp.Or(whole, h.Size); !yield(h) {
					return
				}
			}
		}
	}
}

func (st *stripe) appendCopies(copies []firstCopy, shard int, wanted func(firstCopy) bool) []firstCopy {
	s := st.store
	st.mu.Lock()
	defer st.mu.Unlock()
	add := func(c firstCopy) {
		if wanted(c) {
			copies = append(copies, c)
		}
	}
	entries := s.shards[shard].snapshot(nil)
	for id, jobs := range st.queue.unwritten {
		for i := 0; shardOf(id) == shard && i < len(jobs); i++ {
			entries = append(entries, jobs[i].entry)
		}
	}
	for _, e := range entries {
		if !e.Spare() && s.rules.alive(e) {
			count := max(st.demand.countAt(e.address()), worth.Count(0).Requested())
			if e.is(stateHit) && len(s.disk.volumes) == 0 {
				count = count.Requested()
			}
			add(firstCopy{e.id, count, e.objectSize(), true, e.is(stateTracked)})
		}
	}
	for _, v := range s.disk.volumes {
		for a, r := range v.tables[shard].All(shard) {
			add(firstCopy{a.ID, r.Count(), r.Class().Size(), false, r.Has(diskindex.Tracked)})
		}
	}
	return copies
}

func sizes(holdings iter.Seq[Holding]) iter.Seq2[uint64, int64] {
	return func(yield func(uint64, int64) bool) {
		for h := range holdings {
			if !yield(h.ID, h.Size) {
				return
			}
		}
	}
}

// All yields once the ID and size of each first copy, with no lock held.
// The size of a name that is on disk only is about that of its records.
func (hs *Holdings) All() iter.Seq2[uint64, int64] {
	return sizes(hs.list(func(firstCopy) bool { return true }))
}

// AllTracked is All for the tracked IDs alone.
func (hs *Holdings) AllTracked() iter.Seq2[uint64, int64] {
	return sizes(hs.list(func(c firstCopy) bool { return c.tracked }))
}

// UntrackedByWorth yields the IDs that are held, in either tier, and not tracked: roughly the most valuable first.
// It holds no lock while it yields, and counts as no hit. It may repeat an ID, or miss one that is stored meanwhile.
func (hs *Holdings) UntrackedByWorth() iter.Seq[Holding] {
	const band = 6 // ranks for each pass over the index
	return func(yield func(Holding) bool) {
		scale := cmp.Or(hs.store.disk.scale, worth.NewScale(hs.store.cfg.EvictionOptions.RequestBytes))
		for top := worth.Ranks; top > 0; {
			next := 0 // the highest rank below this band, and one
			inBand := func(c firstCopy) bool {
				rank := int(scale.Rank(c.count, worth.ClassOf(c.size)))
				if !c.tracked && rank < top-band {
					next = max(next, rank+1)
				}
				return !c.tracked && top-band <= rank && rank < top
			}
			for h := range hs.list(inBand) {
				if !yield(h) {
					return
				}
			}
			top = next
		}
	}
}
