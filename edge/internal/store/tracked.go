package store

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"
)

// What the cluster needs of a store that may hold far more than a coordinator can list.
//
// An ID is tracked from when a Put, PutCopy, PutDerived or Adopt names a page for it, or Track is called, until its
// last first copy has left both tiers. Replacing a response, or moving it between the tiers, does not end that. Nor
// does Touch begin it. The mark is a hint: one that a restart loses costs the cluster a search.

// NarrowListener says whether the listener's Inserted and Evicted are only for tracked IDs. If so, Inserted is also
// called when an ID that is held becomes tracked. At first they are for all. Outdated is never narrowed.
func (s *Store) NarrowListener(narrow bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mem.narrow = narrow
}

// Track marks an ID as tracked, if a first copy of it is held. It does not wait for the disk.
func (s *Store) Track(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mem.shard(id).holds(id) {
		s.mem.track(id)
	}
}

// Tracked reports whether a first copy of an ID is held, and tracked. It costs about as much as Holds.
func (s *Store) Tracked(id uint64) bool {
	sh := s.mem.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.tracked[id] && sh.holds(id)
}

// TrackedInventory is Inventory for the tracked IDs alone.
func (s *Store) TrackedInventory() iter.Seq2[uint64, int64] {
	return func(yield func(uint64, int64) bool) {
		for id, size := range s.Inventory() {
			if s.Tracked(id) && !yield(id, size) {
				return
			}
		}
	}
}

// Holding is an ID of which a first copy is held.
type Holding struct {
	ID uint64
	// Size is roughly that of all its entries.
	Size int64
	// Requests is the store's count of its recent requests, at least 1. It is for another store's Adopt.
	Requests uint32
}

// UntrackedByWorth yields the IDs that are held, in either tier, and not tracked: roughly the most valuable first.
// It holds no lock while it yields, and counts as no hit. It may repeat an ID, or miss one that is stored meanwhile.
func (s *Store) UntrackedByWorth() iter.Seq[Holding] {
	return func(yield func(Holding) bool) {
		var all []Holding
		for id, size := range s.Inventory() {
			if !s.Tracked(id) {
				all = append(all, Holding{id, size, s.requestsOf(id)})
			}
		}
		slices.SortFunc(all, func(a, b Holding) int {
			return cmp.Or(cmp.Compare(b.Requests, a.Requests), cmp.Compare(a.Size, b.Size))
		})
		slices.Values(all)(yield)
	}
}

func (s *Store) requestsOf(id uint64) uint32 {
	sh := s.mem.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	if e := sh.heads[id]; e != nil && e.is(stateHit) {
		return 2
	}
	return 1
}

// Adopt is PutCopy for an entry that a peer gives up, and that has had this many requests there: it is worth as much
// here, in both tiers. It names no page. Like PutCopy it does not wait for the disk. The error is nil if either tier
// has taken the entry.
func (s *Store) Adopt(draft *Entry, _ uint32) error {
	_, err := s.PutCopy(draft, 0, 0)
	if err != nil && s.disk != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.disk.unwritten(nameID(draft.Name)) != nil {
			return nil
		}
	}
	return err
}

// AwaitDisk returns once the disk has caught up far enough that the next entry would not be kept off it for want of
// time. It is called between the entries of a bulk copy, and costs little if there is nothing to wait for. It syncs
// nothing, and returns at once if there is no disk, if that is failing, or when ctx ends.
func (s *Store) AwaitDisk(ctx context.Context) {
	if s.disk == nil || ctx.Err() != nil {
		return
	}
	s.mu.Lock()
	behind := s.disk.backlog || s.disk.queue.bytes > s.disk.queue.limit/4
	s.mu.Unlock()
	if behind {
		s.disk.ifOpen(s.disk.writeAll)
	}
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

// Disk returns the present figures. It is called for each report to the coordinator, up to 20 times a second.
func (s *Store) Disk() Disk {
	if s.cfg.Dir == "" {
		return Disk{}
	}
	stats := s.Stats()
	d := Disk{Used: stats.DiskBytes, Entries: stats.DiskEntries, Degraded: stats.DiskDegraded}
	if s.disk != nil {
		// The ring keeps no ages. It outlasts memory by about as much as it is larger.
		d.Capacity = s.cfg.DiskBytes
		d.VictimAge = time.Duration(float64(s.VictimAge()) * max(float64(d.Used)/float64(max(stats.Bytes, 1)), 1))
	}
	return d
}

// track marks an ID that is held, or about to be. The caller holds Store.mu.
func (x *index) track(id uint64) {
	sh := x.shard(id)
	if sh.tracked[id] {
		return
	}
	sh.mu.Lock()
	if sh.tracked == nil {
		sh.tracked = map[uint64]bool{}
	}
	sh.tracked[id] = true
	sh.mu.Unlock()
	if !x.narrow || !sh.holds(id) {
		return
	}
	var size int64
	for _, sl := range sh.slots.appendID(nil, id) {
		size += int64(sl.place.Size)
	}
	if e := sh.heads[id]; e != nil {
		size = e.objectSize()
	}
	x.listener.Inserted(id, size)
}

func (x *index) untrack(id uint64) {
	if sh := x.shard(id); sh.tracked[id] {
		sh.mu.Lock()
		delete(sh.tracked, id)
		sh.mu.Unlock()
	}
}

// heard reports whether the listener is told of an ID.
func (x *index) heard(id uint64) bool { return !x.narrow || x.shard(id).tracked[id] }
