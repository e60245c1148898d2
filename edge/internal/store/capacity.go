package store

import (
	"time"

	"github.com/covey-cdn/covey/edge/eviction"
)

// Reserve takes n bytes of the memory limit for a buffer or table, evicting to
// make room. It refuses if reservations would pass half of the limit.
func (s *Store) Reserve(n int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n > s.cfg.Memory/2-s.mem.stats.Reserved {
		return false
	}
	s.mem.stats.Reserved += n
	s.mem.fit()
	return true
}

// Release gives back reserved bytes. Release a body's buffer before its Put.
func (s *Store) Release(n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mem.stats.Reserved -= n
	s.mem.fit()
}

// VictimAge is how long the next victim has gone without a request.
func (s *Store) VictimAge() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := Now()
	s.mem.drainTouches(now)
	return s.mem.policy.VictimAge(now.Sub(s.mem.opened))
}

// Admits reports whether an object that has missed, with a body of this size, is
// worth storing. If not, the policy has counted the request. A disk takes all.
func (s *Store) Admits(id uint64, size int64, page uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	policy, appraises := s.mem.policy.(eviction.Appraiser)
	return !appraises || s.disk != nil || s.mem.shard(id).heads[id] != nil || policy.Admits(s.mem.prospect(id, size, page))
}
