package store

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/covey-cdn/covey/edge/internal/disk"
	"github.com/covey-cdn/covey/internal/wait"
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
// A store without a disk has a nil tier, on which ifOpen, enqueue, unwritten and drop do nothing.
type tier struct {
	mu     *sync.Mutex // Store.mu
	cfg    *Config
	mem    *memory
	rules  *rules
	notes  *notes
	faults *faults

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
	savedGen uint32

	// Guarded by mu.
	queue         queue
	backlog       bool              // memory holds entries that are neither queued nor on disk
	tickets       [1024]disk.Ticket // by ID: the last mark asked for
	reads, writes int64
}

// ifOpen runs f unless there is no disk or it has been closed, and reports which.
func (t *tier) ifOpen(f func()) bool {
	if t == nil {
		return false
	}
	t.use.RLock()
	defer t.use.RUnlock()
	if !t.closed {
		f()
	}
	return !t.closed
}

// addSlot indexes a record, in place of the oldest variant if there are too many. The caller holds mu.
func (t *tier) addSlot(id uint64, sl slot) {
	t.mem.setSlot(id, sl)
	if !sl.first {
		return
	}
	variants := 0
	for _, other := range slices.Backward(t.mem.shard(id).slots.several[id]) {
		if !other.first {
			continue
		}
		if variants++; variants > t.cfg.MaxVariants {
			t.killSlot(id, other)
			return
		}
	}
}

// mark asks for a record to be marked. The caller holds mu.
func (t *tier) mark(id uint64, p disk.Place, m disk.Mark) {
	*t.ticket(id) = t.log.Mark(p, m)
	wait.Signal(t.syncDue)
}

func (t *tier) ticket(id uint64) *disk.Ticket { return &t.tickets[id%uint64(len(t.tickets))] }

// killSlot forgets a record and marks it, so that no restart finds it again.
func (t *tier) killSlot(id uint64, sl slot) {
	t.mark(id, sl.place, disk.Dead)
	t.mem.removeSlot(id, sl)
}

// purgeSlot gives a record the purge's state, unless it has left the index. The caller holds mu.
func (t *tier) purgeSlot(id, part uint64, p disk.Place, state uint32) {
	sl, ok := t.mem.shard(id).slots.find(id, part)
	switch {
	case !ok || sl.place != p:
	case state&statePurged != 0:
		t.killSlot(id, sl)
	case state&stateSoftPurged != 0 && !sl.soft:
		sl.soft = true
		t.mark(id, p, disk.Soft)
		t.addSlot(id, sl)
	}
}

// drop kills whatever is or will be on disk for one part. The caller holds mu.
func (t *tier) drop(id, part uint64) {
	if t == nil {
		return
	}
	for _, e := range t.unwritten(id) {
		if e.part() == part {
			e.state.Or(stateDropped)
		}
	}
	if sl, ok := t.mem.shard(id).slots.find(id, part); ok {
		t.killSlot(id, sl)
	}
}

// load reads a record and offers it to memory. It returns the entry even if
// the policy does not admit it.
func (t *tier) load(id uint64, sl slot) *Entry {
	lane := &t.lanes[id%readLanes]
	lane.Lock()
	defer lane.Unlock()
	sh := t.mem.shard(id)
	sh.mu.RLock()
	e := sh.byPart(id, sl.part)
	sh.mu.RUnlock()
	if e != nil && t.rules.alive(e) {
		return e
	}
	if e = t.read(id, sl); e == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.vouch(e, sl) {
		return nil
	}
	t.reads++
	e.state.Or(stateOnDisk)
	_, _ = t.mem.admit(e, interest{})
	if t.log.Aging(sl.place) {
		t.enqueue(e) // still wanted: move it ahead of the ring's tail
	}
	return e
}

// read returns the entry of a slot, which must still be vouched for, or nil.
func (t *tier) read(id uint64, sl slot) *Entry {
	b, mark, err := t.log.Read(sl.place)
	var draft *Entry
	if err == nil {
		draft, err = DecodeEntry(b, 0)
	}
	if err == nil && (nameID(draft.Name) != id || draft.part() != sl.part) {
		err = disk.ErrCorrupt
	}
	if err != nil {
		if !errors.Is(err, disk.ErrDead) {
			t.faults.warn("a cached entry could not be read from disk and counts as a miss", err)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.purgeSlot(id, sl.part, sl.place, statePurged)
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
func (t *tier) vouch(e *Entry, read slot) bool {
	c, gen, _ := t.rules.match(e.Name, e.Tags, e.Head)
	e.checked.Store(gen)
	e.state.Or(c.state(e.FetchBegan) &^ stateRefetch)
	sl, ok := t.mem.shard(e.id).slots.find(e.id, read.part)
	if sl.soft {
		e.state.Or(stateSoftPurged)
	}
	return ok && sl.place == read.place && !e.is(statePurged)
}

// peek reads a record without bringing it into memory.
func (t *tier) peek(id uint64, sl slot) *Entry {
	e := t.read(id, sl)
	t.mu.Lock()
	defer t.mu.Unlock()
	if e == nil || !t.vouch(e, sl) {
		return nil
	}
	return e
}
