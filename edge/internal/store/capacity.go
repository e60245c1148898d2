package store

import (
	"cmp"
	"fmt"
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
)

func (s *Store) openPolicy() (err error) {
	if eviction.Offline(s.cfg.Eviction) {
		return fmt.Errorf("eviction %q needs to know future requests, so only the simulator can run it", s.cfg.Eviction)
	}
	s.capacity = s.wantedCapacity()
	options := s.cfg.EvictionOptions
	options.Capacity = s.capacity
	if s.cfg.Objects != 0 {
		options.RequestBytes = 0
	}
	s.policy, err = eviction.New(s.cfg.Eviction, options)
	return err
}

// room is the memory left for entries. It moves in steps, so that the policy
// is not resized for each buffer.
func (s *Store) room() int64 {
	step := max(s.cfg.Memory>>8, 1)
	return max(s.cfg.Memory-(s.stats.Reserved+s.tables()+step-1)/step*step, 0)
}

func (s *Store) wantedCapacity() int64 { return cmp.Or(s.cfg.Objects, s.cfg.BodyBytes, s.room()) }

func (s *Store) access(e *Entry, page uint64, now Time) eviction.Access {
	bytes := int64(len(e.Body))
	a := eviction.Access{Key: e.policyKey(), Size: s.sizeFor(bytes, e.charge()), Bytes: bytes, Cost: e.Cost, Page: page, Now: now.Sub(s.opened)}
	a.Spare, a.PassedAs = e.Spare(), e.id
	return a
}

// sizeFor is an entry's size in the unit of the policy.
func (s *Store) sizeFor(body, charge int64) int64 {
	switch {
	case s.cfg.Objects != 0:
		return 1
	case s.cfg.BodyBytes != 0:
		return max(body, 1)
	}
	return charge
}

func (s *Store) byPolicyKey(key uint64) *Entry {
	for e := s.shard(key).heads[key]; e != nil; e = e.next {
		if e.is(statePrimary) {
			return e
		}
	}
	return s.secondary[key]
}

func (s *Store) evict(victims []uint64) {
	for _, key := range victims {
		s.unlink(s.byPolicyKey(key))
	}
	s.stats.Evictions += int64(len(victims))
	s.victims = victims
}

func (s *Store) resize(capacity int64) {
	if capacity != s.capacity {
		s.capacity = capacity
		s.evict(s.policy.Resize(capacity, s.victims[:0]))
	}
}

// fit evicts until the memory limit holds. The caller holds mu.
func (s *Store) fit() {
	s.compact()
	for {
		switch {
		case s.capacity != s.wantedCapacity():
			s.resize(s.wantedCapacity())
		case s.stats.Bytes > s.room(): // the policy counts something other than memory
			s.resize(s.policy.Used() - 1)
		default:
			return
		}
	}
}

// Reserve takes n bytes of the memory limit for a buffer or table, evicting to
// make room. It refuses if reservations would pass half of the limit.
func (s *Store) Reserve(n int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n > s.cfg.Memory/2-s.stats.Reserved {
		return false
	}
	s.stats.Reserved += n
	s.fit()
	return true
}

// Release gives back reserved bytes. Release a body's buffer before its Put.
func (s *Store) Release(n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Reserved -= n
	s.fit()
}

// VictimAge is how long the next victim has gone without a request.
func (s *Store) VictimAge() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := Now()
	s.drainTouches(now)
	return s.policy.VictimAge(now.Sub(s.opened))
}

// Admits reports whether an object that has missed, with a body of this size, is
// worth storing. If not, the policy has counted the request. A disk takes all.
func (s *Store) Admits(id uint64, size int64, page uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	policy, appraises := s.policy.(eviction.Appraiser)
	return !appraises || s.disk != nil || s.shard(id).heads[id] != nil || policy.Admits(s.prospect(id, size, page))
}

// prospect describes an object that is not here yet to a policy that is up to date. The caller holds mu.
func (s *Store) prospect(id uint64, size int64, page uint64) eviction.Access {
	const usualFront = 300
	now := Now()
	s.drainTouches(now)
	return eviction.Access{Key: id, Size: s.sizeFor(size, bookkeeping+usualFront+size), Bytes: size, Page: page, Now: now.Sub(s.opened)}
}
