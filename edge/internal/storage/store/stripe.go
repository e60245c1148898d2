package store

import (
	"cmp"
	"sync"
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
)

// A stripe keeps its shards' entries within its share of memory, as its own eviction policy chooses. Its lock also
// guards those shards' part of the disk's index, so a name's copies in both tiers change as one.
type stripe struct {
	store              *Store
	number, firstShard int
	shards             []shard
	touches            []touchBuffer

	mu        sync.Mutex
	secondary map[uint64]*Entry // by policy key, the entries whose key is not their ID
	spellings spellings
	writes    map[uint64][]*Write // by ID
	listener  Listener
	narrow    bool // it hears only of tracked IDs
	stats     Stats
	// counted is what the entries take of the stripe's share, and peakEntries their most since the tables were built.
	counted, peakEntries int64

	policy    eviction.Policy
	appraiser eviction.Appraiser // nil unless the policy is one
	capacity  int64              // as the policy was last told
	victims   []uint64
	drained   [touchBufferSize]touch

	index  index
	demand demand
	queue  queue
}

// interest is what is known of the demand for a new entry.
type interest struct {
	page     uint64
	interval time.Duration
	// requests is how many it has had elsewhere.
	requests uint32
}

func (st *stripe) open(s *Store, number int) error {
	shards := shardCount / len(s.stripes)
	st.store, st.number, st.firstShard, st.shards = s, number, number*shards, s.shards[number*shards:][:shards]
	st.touches = make([]touchBuffer, max(touchBuffers/len(s.stripes), 4))
	st.secondary, st.writes, st.queue.unwritten = map[uint64]*Entry{}, map[uint64][]*Write{}, map[uint64][]*job{}
	st.index.stripe, st.demand.stripe, st.queue.stripe, st.demand.roundBegan = st, st, st, s.opened
	return st.openPolicy()
}

func (st *stripe) locked(f func()) {
	st.mu.Lock()
	defer st.mu.Unlock()
	f()
}

func (st *stripe) openPolicy() (err error) {
	cfg := &st.store.cfg
	st.capacity = st.wantedCapacity()
	options := cfg.EvictionOptions
	options.Capacity = st.capacity
	if cfg.Objects != 0 {
		options.RequestBytes = 0
	}
	if len(cfg.Devices) > 0 {
		options.HopPrice = cmp.Or(options.HopPrice, readPrice)
	}
	st.policy, err = eviction.New(cfg.Eviction, options)
	st.appraiser, _ = st.policy.(eviction.Appraiser)
	return err
}

func (st *stripe) shard(id uint64) *shard { return st.store.shard(id) }

func (st *stripe) occupant(e *Entry) *Entry { return st.shard(e.id).occupant(e.id, e.Key) }

func (st *stripe) resident(e *Entry) bool { return st.occupant(e) == e }

func (st *stripe) byPolicyKey(key uint64) *Entry {
	if st.store.stripe(key) == st {
		for e := st.shard(key).heads[key]; e != nil; e = e.next {
			if e.is(statePrimary) {
				return e
			}
		}
	}
	return st.secondary[key]
}

// admit links e in, in place of any with its key, and lets the policy make room. It reports whether e has stayed.
// The caller has a reference to e, and has drained the touches.
func (st *stripe) admit(e *Entry, in interest, now Time) bool {
	old := st.occupant(e)
	if old != nil {
		e.state.Or(old.state.Load() & statePrimary)
	} else {
		if e.Slice == 0 && st.byPolicyKey(e.id) == nil {
			e.state.Or(statePrimary)
		}
		if st.byPolicyKey(e.policyKey()) != nil {
			return false // two keys share a hash
		}
	}
	st.replace(old, e)
	// If e is itself the oldest variant, the policy must not learn a key that it could later name as a victim.
	if st.limitVariants(st.shard(e.id).heads[e.id]); !st.resident(e) {
		return false
	}
	// Its body has been withheld from the stripes until now, and must not be made room for twice.
	if st.store.budget.lower(); st.wantedCapacity() > st.capacity {
		st.resize(st.wantedCapacity())
	}
	access := st.access(e, in.page, now)
	access.Interval = in.interval
	st.evict(st.policy.Add(access, st.victims[:0]))
	st.fit()
	return st.resident(e)
}

func (st *stripe) limitVariants(e *Entry) {
	for n := 0; e != nil; e, n = e.next, n+1 {
		if n == st.store.cfg.MaxVariants {
			st.discard(e)
			return
		}
	}
}

// replace takes old out of memory and puts e in, as one step for readers. Either may be nil.
func (st *stripe) replace(old, e *Entry) {
	if e != nil && !e.Spare() {
		st.announce(e.id, e.objectSize(), e.is(stateTracked))
	}
	if old == nil {
		st.store.census.count(e.Name, +1)
	} else if e == nil {
		st.store.census.count(old.Name, -1)
	}
	if e != nil {
		e.buffer.Retain()
	}
	st.shard(cmp.Or(e, old).id).swap(old, e)
	st.account(old, -1)
	st.account(e, +1)
	if old.Release(); e == nil && !old.Spare() {
		st.retract(old.id, old.is(stateTracked))
	}
}

// account counts e in (+1) or out (-1).
func (st *stripe) account(e *Entry, sign int64) {
	if e == nil {
		return
	}
	budget := &st.store.budget
	counted := budget.capped(e.charge)
	budget.stored.Add(sign * e.buffer.Size())
	budget.onHeap.Add(sign * (e.charge - e.buffer.Size()))
	if counted < e.charge {
		budget.oversize.Add(sign * (e.charge - counted))
	}
	st.counted += sign * counted
	st.stats.Entries += sign
	st.peakEntries = max(st.peakEntries, st.stats.Entries)
	st.stats.Bytes += sign * e.charge
	if e.Spare() {
		st.stats.SpareEntries += sign
		st.stats.SpareBytes += sign * e.charge
	}
	switch {
	case e.is(statePrimary):
	case sign > 0:
		st.secondary[e.policyKey()] = e
	default:
		delete(st.secondary, e.policyKey())
	}
}

// discard drops an entry that the policy did not choose.
func (st *stripe) discard(e *Entry) {
	if st.resident(e) {
		st.policy.Remove(e.policyKey())
		st.replace(e, nil)
	}
}

// room is the memory left for entries.
func (st *stripe) room() int64 {
	share := st.store.budget.share()
	step := max(st.store.cfg.Memory/int64(len(st.store.stripes))>>10, 1)
	return max(share-(st.tables()+step-1)/step*step, 0)
}

func (st *stripe) wantedCapacity() int64 {
	return cmp.Or(st.store.cfg.Objects, st.store.cfg.BodyBytes, st.room())
}

func (st *stripe) access(e *Entry, page uint64, now Time) eviction.Access {
	bytes, passedAs := e.Size(), e.id
	if e.Slice > 0 {
		passedAs = historyKey(e.address())
	}
	return eviction.Access{
		Key: e.policyKey(), Size: st.sizeFor(bytes, e.charge), Bytes: bytes, Cost: e.Cost, Page: page, Now: now.Sub(st.store.opened),
		Spare: e.is(stateSpare | stateBacked), PassedAs: passedAs,
	}
}

// sizeFor is an entry's size in the unit of the policy.
func (st *stripe) sizeFor(body, charge int64) int64 {
	switch {
	case st.store.cfg.Objects != 0:
		return 1
	case st.store.cfg.BodyBytes != 0:
		return max(body, 1)
	}
	return st.store.budget.capped(charge)
}

// usualFront is about what an entry's name and header take.
const usualFront = 400

// prospect describes an object that is not here yet to a policy that is up to date.
func (st *stripe) prospect(key uint64, size int64, page uint64) eviction.Access {
	now := Now()
	st.drainTouches(now)
	return eviction.Access{Key: key, Size: st.sizeFor(size, bookkeeping+usualFront+size), Bytes: size, Page: page, Now: now.Sub(st.store.opened)}
}

// wants reports whether an object that is not in memory is worth a place there. If not, the policy has counted the request.
func (st *stripe) wants(key uint64, size int64, page uint64) bool {
	return st.appraiser == nil || st.appraiser.Admits(st.prospect(key, size, page))
}

// Memory saves an entry that the disk has only a read, which costs about as much as a hop. So the policy prices it as
// a spare copy, and most of memory is left for the hottest entries and for those that are just below the disk's bar.
// readPrice stands in for a hop's if that is 0.
const readPrice = 0.05

// wantsBacked counts a request for an object that the disk has, and reports whether it is worth a place in memory too.
func (st *stripe) wantsBacked(a address, size int64) bool {
	if st.appraiser == nil {
		return true
	}
	prospect := st.prospect(historyKey(a), size, 0)
	st.appraiser.Passed(prospect)
	return st.appraiser.Wants(prospect)
}

// cheapen tells the policy that the disk now has an entry in memory.
func (st *stripe) cheapen(e *Entry) {
	if st.appraiser != nil && !e.is(stateBacked) {
		e.state.Or(stateBacked)
		st.policy.Remove(e.policyKey())
		st.evict(st.policy.Add(st.access(e, 0, Now()), st.victims[:0]))
	}
}

func (st *stripe) evict(victims []uint64) {
	for _, key := range victims {
		st.replace(st.byPolicyKey(key), nil)
	}
	st.stats.Evictions += int64(len(victims))
	st.victims = victims
}

func (st *stripe) resize(capacity int64) {
	if capacity != st.capacity {
		st.capacity = capacity
		st.evict(st.policy.Resize(capacity, st.victims[:0]))
	}
}

// fit evicts until the stripe is within its share.
func (st *stripe) fit() {
	st.compact()
	for {
		switch wanted := st.wantedCapacity(); {
		case st.capacity != wanted:
			st.resize(wanted)
		case st.counted > st.room(): // the policy counts something other than memory
			st.resize(st.policy.Used() - 1)
		default:
			return
		}
	}
}

// VictimAge is how long the next victim in memory has gone without a request, as the mean of the stripes.
func (s *Store) VictimAge() (age time.Duration) {
	s.eachStripe(func(st *stripe) {
		now := Now()
		st.drainTouches(now)
		age += st.policy.VictimAge(now.Sub(s.opened)) / time.Duration(len(s.stripes))
	})
	return age
}
