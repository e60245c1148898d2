package store

import (
	"cmp"
	"fmt"
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
)

// memory keeps the index's entries within the memory limit, as the eviction policy chooses. It knows
// neither purges nor the disk's files. Store.mu guards all but the touches.
type memory struct {
	index
	cfg      *Config
	opened   Time
	policy   eviction.Policy
	capacity int64 // as the policy was last told
	victims  []uint64
	touches  [stripeCount]stripe
	drained  [stripeSize]touch
}

// interest is what the eviction policy is told of the demand for a new entry.
type interest struct {
	page     uint64
	interval time.Duration
}

// open sets aside the given bytes for tables.
func (m *memory) open(cfg *Config, tables int64) error {
	m.init()
	m.cfg, m.opened, m.stats.Tables = cfg, Now(), tables+m.census.init(cfg.Memory)
	return m.openPolicy()
}

func (m *memory) openPolicy() (err error) {
	if eviction.Offline(m.cfg.Eviction) {
		return fmt.Errorf("eviction %q needs to know future requests, so only the simulator can run it", m.cfg.Eviction)
	}
	m.capacity = m.wantedCapacity()
	options := m.cfg.EvictionOptions
	options.Capacity = m.capacity
	if m.cfg.Objects != 0 {
		options.RequestBytes = 0
	}
	m.policy, err = eviction.New(m.cfg.Eviction, options)
	return err
}

// admit links e in and lets the policy make room.
func (m *memory) admit(e *Entry, in interest) (*Entry, error) {
	sh := m.shard(e.id)
	old := sh.occupant(e.id, e.Key)
	if old != nil && (old.FetchBegan > e.FetchBegan || e.Spare() && !old.Spare()) {
		return nil, ErrSuperseded
	}
	m.outdate(old, e)
	if old != nil {
		e.state.Or(old.state.Load() & statePrimary)
	} else {
		if e.Slice == 0 && m.byPolicyKey(e.id) == nil {
			e.state.Or(statePrimary)
		}
		if m.byPolicyKey(e.policyKey()) != nil {
			return nil, ErrNoRoom // two keys share a hash
		}
	}
	now := Now()
	m.drainTouches(now)
	m.replace(old, e)
	// If e is itself the oldest variant, the policy must not learn a key that it could later name as a victim.
	if m.limitVariants(sh.heads[e.id]); !m.resident(e) {
		return nil, ErrNoRoom
	}
	access := m.access(e, in.page, now)
	access.Interval = in.interval
	m.evict(m.policy.Add(access, m.victims[:0]))
	m.fit()
	if !m.resident(e) {
		return nil, ErrNoRoom
	}
	return e, nil
}

func (m *memory) limitVariants(e *Entry) {
	for n := 0; e != nil; e, n = e.next, n+1 {
		if n == m.cfg.MaxVariants {
			m.discard(e)
			return
		}
	}
}

// discard drops an entry that the policy did not choose.
func (m *memory) discard(e *Entry) {
	if m.resident(e) {
		m.policy.Remove(e.policyKey())
		m.replace(e, nil)
	}
}

// room is the memory left for entries. It moves in steps, so that the policy
// is not resized for each buffer.
func (m *memory) room() int64 {
	step := max(m.cfg.Memory>>8, 1)
	return max(m.cfg.Memory-(m.stats.Reserved+m.tables()+step-1)/step*step, 0)
}

func (m *memory) wantedCapacity() int64 { return cmp.Or(m.cfg.Objects, m.cfg.BodyBytes, m.room()) }

func (m *memory) access(e *Entry, page uint64, now Time) eviction.Access {
	bytes := int64(len(e.Body))
	a := eviction.Access{Key: e.policyKey(), Size: m.sizeFor(bytes, e.charge()), Bytes: bytes, Cost: e.Cost, Page: page, Now: now.Sub(m.opened)}
	a.Spare, a.PassedAs = e.Spare(), e.id
	return a
}

// sizeFor is an entry's size in the unit of the policy.
func (m *memory) sizeFor(body, charge int64) int64 {
	switch {
	case m.cfg.Objects != 0:
		return 1
	case m.cfg.BodyBytes != 0:
		return max(body, 1)
	}
	return charge
}

// prospect describes an object that is not here yet to a policy that is up to date.
func (m *memory) prospect(id uint64, size int64, page uint64) eviction.Access {
	const usualFront = 300
	now := Now()
	m.drainTouches(now)
	return eviction.Access{Key: id, Size: m.sizeFor(size, bookkeeping+usualFront+size), Bytes: size, Page: page, Now: now.Sub(m.opened)}
}

func (m *memory) evict(victims []uint64) {
	for _, key := range victims {
		m.replace(m.byPolicyKey(key), nil)
	}
	m.stats.Evictions += int64(len(victims))
	m.victims = victims
}

func (m *memory) resize(capacity int64) {
	if capacity != m.capacity {
		m.capacity = capacity
		m.evict(m.policy.Resize(capacity, m.victims[:0]))
	}
}

// fit evicts until the memory limit holds.
func (m *memory) fit() {
	m.compact()
	for {
		switch {
		case m.capacity != m.wantedCapacity():
			m.resize(m.wantedCapacity())
		case m.stats.Bytes > m.room(): // the policy counts something other than memory
			m.resize(m.policy.Used() - 1)
		default:
			return
		}
	}
}
