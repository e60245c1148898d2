package routes

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/internal/config"
)

const (
	limiterSets = 1 << 13
	limiterWays = 8
	// usualCharges is how many can be counted together without allocating.
	usualCharges = 16
	// LimiterBytes is the memory that a Limiter takes.
	LimiterBytes = int64(unsafe.Sizeof(Limiter{}))
)

// Limiter counts requests against every rate limit of one edge, in a table of fixed size. It outlives a reload.
// When the table is full it forgets those who owe least, so a crowd frees no heavy user, and shuts nobody out.
type Limiter struct {
	seed maphash.Seed
	sets [limiterSets]limiterSet
}

type limiterSet struct {
	mu       sync.Mutex
	accounts [limiterWays]account
}

// account is one client's standing with one limit, by the generic cell rate algorithm.
type account struct {
	key uint64
	// settled is when the client will have its whole allowance again.
	settled time.Duration
}

// NewLimiter returns a limiter that has seen nobody.
func NewLimiter() *Limiter { return &Limiter{seed: maphash.MakeSeed()} }

// key names a client's account with a limit. One subscriber has a whole /64 of IPv6.
func (l *Limiter) key(limit uint64, client netip.Addr) uint64 {
	address := client.As16()
	if client.Is6() {
		clear(address[8:])
	}
	return maphash.Bytes(l.seed, address[:]) ^ limit
}

// A charge is one request against one limit.
type charge struct {
	key     uint64
	guard   *guard
	verdict int
	// settled is what the account's would be with this charge and those before it.
	settled time.Duration
}

// wait is positive if the account has no room for the charge.
func (c *charge) wait(now time.Duration) time.Duration {
	return c.settled - now - c.guard.route.RateLimit.Per
}

// take counts all of the charges, or none.
func (l *Limiter) take(charges []charge, now time.Duration) bool {
	sets := make([]uint64, 0, usualCharges)
	for _, c := range charges {
		sets = append(sets, c.key%limiterSets)
	}
	slices.Sort(sets) // All lock in one order.
	sets = slices.Compact(sets)
	for _, set := range sets {
		l.sets[set].mu.Lock()
	}
	defer func() {
		for _, set := range sets {
			l.sets[set].mu.Unlock()
		}
	}()
	allowed := true
	for i := range charges {
		c := &charges[i]
		c.settled = max(l.standing(c.key, charges[:i]), now) + cost(c.guard.route.RateLimit)
		allowed = allowed && c.wait(now) <= 0
	}
	if allowed {
		for _, c := range charges {
			*l.sets[c.key%limiterSets].find(c.key) = account{c.key, c.settled}
		}
	}
	return allowed
}

// standing returns when an account is settled, once the earlier charges are counted.
func (l *Limiter) standing(key uint64, earlier []charge) time.Duration {
	for _, c := range slices.Backward(earlier) {
		if c.key == key {
			return c.settled
		}
	}
	if a := l.sets[key%limiterSets].find(key); a.key == key {
		return a.settled
	}
	return 0
}

func cost(rate config.Rate) time.Duration { return rate.Per / time.Duration(rate.Count) }

// find returns the key's account, or else the one to give up for it.
func (s *limiterSet) find(key uint64) *account {
	least := &s.accounts[0]
	for i := range s.accounts {
		if a := &s.accounts[i]; a.key == key {
			return a
		} else if a.settled < least.settled {
			least = a
		}
	}
	return least
}
