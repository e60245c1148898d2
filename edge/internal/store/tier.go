package store

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

const (
	// slotCharge is the memory that one record on disk costs in the index.
	slotCharge = 80
	// The index may take a third of memory and the write queue a thirty-second.
	indexShare = 3
	queueShare = 32
	// readLanes bounds concurrent reads. Reads of one name share a lane, so a
	// crowd that wants one record reads it once.
	readLanes = 32
)

// tier is the disk behind memory. Every stored entry is written through to it,
// shortly after its Put; an entry read from it moves into memory again.
type tier struct {
	log   *disk.Log
	lanes [readLanes]sync.Mutex

	// use is held shared by whoever may change the folder, and by Close to stop them.
	use    sync.RWMutex
	closed bool
	// writing is held for a batch, from taking it until it is in the index, and to retire a segment.
	writing sync.Mutex
	// catchingUp makes Flush wait for a backlog that the writer has taken on.
	catchingUp sync.Mutex
	writeDue   chan struct{}
	syncDue    chan struct{}

	pausedUntil atomic.Int64 // no writes before this Time
	untrusted   atomic.Bool  // the folder holds what could be neither marked nor deleted

	saving   sync.Mutex
	saved    []byte // the state file's content
	savedGen atomic.Uint32

	// Guarded by Store.mu.
	queue       []*Entry
	queuedBytes int64
	unwritten   map[uint64][]*Entry // by ID: queued, or being written
	backlog     bool                // memory holds entries that are neither queued nor on disk
	tickets     [1024]disk.Ticket   // by ID: the last mark asked for
}

// index records a slot in place of any for the same part. The caller holds mu.
func (s *Store) index(id uint64, sl slot) {
	sh := s.shard(id)
	if !sh.holds(id) {
		s.listener.Inserted(id, int64(sl.place.Size))
	}
	sh.mu.Lock()
	if _, ok := sh.slots.find(id, sl.part); ok {
		sh.slots.remove(id, sl.part)
		s.stats.DiskEntries--
	}
	sh.slots.add(id, sl)
	s.stats.DiskEntries++
	s.peakSlots = max(s.peakSlots, s.stats.DiskEntries)
	sh.mu.Unlock()
	if !sl.first {
		return
	}
	variants := 0
	for _, other := range slices.Backward(sh.slots.several[id]) {
		if !other.first {
			continue
		}
		if variants++; variants > s.cfg.MaxVariants {
			s.killSlot(id, other)
			return
		}
	}
}

// unindex forgets a slot that is in the index. The caller holds mu.
func (s *Store) unindex(id uint64, sl slot) {
	sh := s.shard(id)
	sh.mu.Lock()
	sh.slots.remove(id, sl.part)
	sh.mu.Unlock()
	s.stats.DiskEntries--
	if !sh.holds(id) {
		s.listener.Evicted(id)
	}
}

// mark asks for a record to be marked. The caller holds mu.
func (s *Store) mark(id uint64, p disk.Place, m disk.Mark) {
	*s.disk.ticket(id) = s.disk.log.Mark(p, m)
	signal(s.disk.syncDue)
}

func (t *tier) ticket(id uint64) *disk.Ticket { return &t.tickets[id%uint64(len(t.tickets))] }

// killSlot forgets a record and marks it, so that no restart finds it again.
func (s *Store) killSlot(id uint64, sl slot) {
	s.mark(id, sl.place, disk.Dead)
	s.unindex(id, sl)
}

// purgeSlot gives a record the purge's state, unless it has left the index. The caller holds mu.
func (s *Store) purgeSlot(id, part uint64, p disk.Place, state uint32) {
	sl, ok := s.shard(id).slots.find(id, part)
	switch {
	case !ok || sl.place != p:
	case state&statePurged != 0:
		s.killSlot(id, sl)
	case state&stateSoftPurged != 0 && !sl.soft:
		sl.soft = true
		s.mark(id, p, disk.Soft)
		s.index(id, sl)
	}
}

// dropFromDisk kills whatever is or will be on disk for one part. The caller holds mu.
func (s *Store) dropFromDisk(id, part uint64) {
	if s.disk == nil {
		return
	}
	for _, e := range s.disk.unwritten[id] {
		if e.part() == part {
			e.state.Or(stateDropped)
		}
	}
	if sl, ok := s.shard(id).slots.find(id, part); ok {
		s.killSlot(id, sl)
	}
}

// LoadVariants is Variants for a caller that can wait for the disk.
func (s *Store) LoadVariants(name string, dst []*Entry) []*Entry {
	start := len(dst)
	dst = s.Variants(name, dst)
	if s.disk == nil {
		return dst
	}
	id := nameID(name)
	for _, sl := range s.shard(id).slotsOf(id) {
		if !sl.first || slices.ContainsFunc(dst[start:], func(e *Entry) bool { return e.part() == sl.part }) {
			continue
		}
		if e := s.promote(id, sl); e != nil && e.Name == name {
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
	sh := s.shard(id)
	sh.mu.RLock()
	sl, ok := sh.slots.find(id, k.part())
	sh.mu.RUnlock()
	if !ok {
		return nil
	}
	if e := s.promote(id, sl); e != nil && e.Key == k {
		return e
	}
	return nil
}

// promote reads a record and offers it to memory. It returns the entry even if
// the policy does not admit it.
func (s *Store) promote(id uint64, sl slot) *Entry {
	lane := &s.disk.lanes[id%readLanes]
	lane.Lock()
	defer lane.Unlock()
	sh := s.shard(id)
	sh.mu.RLock()
	e := sh.byPart(id, sl.part)
	sh.mu.RUnlock()
	if e != nil && s.alive(e) {
		return e
	}
	if e = s.read(id, sl); e == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.vouch(e, sl) {
		return nil
	}
	s.stats.DiskReads++
	e.state.Or(stateOnDisk)
	_, _ = s.admit(e, interest{})
	if s.disk.log.Aging(sl.place) {
		s.enqueue(e) // still wanted: move it ahead of the ring's tail
	}
	return e
}

// read returns the entry of a slot, which must still be vouched for, or nil.
func (s *Store) read(id uint64, sl slot) *Entry {
	b, mark, err := s.disk.log.Read(sl.place)
	var draft *Entry
	if err == nil {
		draft, err = DecodeEntry(b, 0)
	}
	if err == nil && (nameID(draft.Name) != id || draft.part() != sl.part) {
		err = disk.ErrCorrupt
	}
	if err != nil {
		if !errors.Is(err, disk.ErrDead) {
			s.warn("a cached entry could not be read from disk and counts as a miss", err)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.purgeSlot(id, sl.part, sl.place, statePurged)
		return nil
	}
	if mark == disk.Soft {
		draft.state.Or(stateSoftPurged)
	}
	return pack(draft)
}

// vouch reports whether an entry just read has not been purged, before or
// during the read. The caller holds mu, which keeps the sweeper from applying
// and forgetting a rule between the two checks.
func (s *Store) vouch(e *Entry, read slot) bool {
	c, gen, _ := s.rules.match(e.Name, e.Tags)
	e.checked.Store(gen)
	e.state.Or(c.state(e.FetchBegan) &^ stateRefetch)
	sl, ok := s.shard(e.id).slots.find(e.id, read.part)
	if sl.soft {
		e.state.Or(stateSoftPurged)
	}
	return ok && sl.place == read.place && !e.is(statePurged)
}
