package store

import "cmp"

// Listener learns when an edge begins and ceases to hold a first copy of a name.
// It is called with the store locked: it must not block or call the store.
type Listener interface {
	Inserted(id uint64, size int64)
	Evicted(id uint64)
	// Outdated is called for a lent entry that was replaced or removed while fresh.
	Outdated(id uint64)
}

type noListener struct{}

func (noListener) Inserted(uint64, int64) {}
func (noListener) Evicted(uint64)         {}
func (noListener) Outdated(uint64)        {}

// index says what is held, in memory and on disk, counts it, and tells the listener. It chooses nothing.
// Readers take one shard's lock; all else needs Store.mu.
type index struct {
	shards    [shardCount]shard
	secondary map[uint64]*Entry // by policy key, the entries whose key is not their ID
	spellings spellings
	census    census
	listener  Listener
	narrow    bool // it hears only of tracked IDs
	stats     Stats
	// The most entries and slots since their tables were built.
	peakEntries, peakSlots int64
}

func (x *index) init() {
	x.secondary, x.listener = map[uint64]*Entry{}, noListener{}
	x.census.init(0)
	for i := range x.shards {
		x.shards[i].heads, x.shards[i].slices = map[uint64]*Entry{}, map[uint64]map[uint64]*Entry{}
	}
}

func (x *index) shard(id uint64) *shard { return &x.shards[id%shardCount] }

// all yields every entry with no lock held. It may miss those stored meanwhile.
func (x *index) all(yield func(*Entry) bool) {
	var entries []*Entry
	for i := range x.shards {
		entries = x.shards[i].snapshot(entries[:0])
		for _, e := range entries {
			if !yield(e) {
				return
			}
		}
	}
}

func (x *index) resident(e *Entry) bool { return x.shard(e.id).occupant(e.id, e.Key) == e }

func (x *index) byPolicyKey(key uint64) *Entry {
	for e := x.shard(key).heads[key]; e != nil; e = e.next {
		if e.is(statePrimary) {
			return e
		}
	}
	return x.secondary[key]
}

// replace takes old out of memory and puts e in, as one step for readers. Either may be nil.
func (x *index) replace(old, e *Entry) {
	if e != nil && !e.Spare() {
		x.announce(e.id, e.objectSize())
	}
	if old == nil {
		x.census.count(e.Name, +1)
	} else if e == nil {
		x.census.count(old.Name, -1)
	}
	x.shard(cmp.Or(e, old).id).swap(old, e)
	x.account(old, -1)
	x.account(e, +1)
	if e == nil && !old.Spare() {
		x.retract(old.id)
	}
}

// announce comes before a first copy enters either tier, and retract after one has left.
func (x *index) announce(id uint64, size int64) {
	if !x.shard(id).holds(id) && x.heard(id) {
		x.listener.Inserted(id, size)
	}
}

func (x *index) retract(id uint64) {
	if x.shard(id).holds(id) {
		return
	}
	if x.heard(id) {
		x.listener.Evicted(id)
	}
	x.untrack(id)
}

// account counts e in (+1) or out (-1).
func (x *index) account(e *Entry, sign int64) {
	if e == nil {
		return
	}
	x.stats.Entries += sign
	x.peakEntries = max(x.peakEntries, x.stats.Entries)
	x.stats.Bytes += sign * e.charge()
	if e.Spare() {
		x.stats.SpareEntries += sign
		x.stats.SpareBytes += sign * e.charge()
	}
	switch {
	case e.is(statePrimary):
	case sign > 0:
		x.secondary[e.policyKey()] = e
	default:
		delete(x.secondary, e.policyKey())
	}
}

// setSlot records a slot in place of any for the same part.
func (x *index) setSlot(id uint64, sl slot) {
	x.announce(id, int64(sl.place.Size))
	sh := x.shard(id)
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if _, ok := sh.slots.find(id, sl.part); ok {
		sh.slots.remove(id, sl.part)
		x.stats.DiskEntries--
	}
	sh.slots.add(id, sl)
	x.stats.DiskEntries++
	x.peakSlots = max(x.peakSlots, x.stats.DiskEntries)
}

// removeSlot forgets a slot that is in the index.
func (x *index) removeSlot(id uint64, sl slot) {
	sh := x.shard(id)
	sh.mu.Lock()
	sh.slots.remove(id, sl.part)
	sh.mu.Unlock()
	x.stats.DiskEntries--
	x.retract(id)
}
