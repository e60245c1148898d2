package routes

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/internal/config"
)

const (
	limiterSets = 1 << 13
	limiterWays = 8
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

// take counts a request, or returns how long the client must wait for one.
func (l *Limiter) take(key uint64, rate config.Rate, now time.Duration) (wait time.Duration) {
	set := &l.sets[key%limiterSets]
	set.mu.Lock()
	defer set.mu.Unlock()
	a := set.find(key)
	if a.key != key {
		*a = account{key: key}
	}
	settled := max(a.settled, now) + cost(rate)
	if wait = settled - now - rate.Per; wait > 0 {
		return wait
	}
	a.settled = settled
	return 0
}

// giveBack undoes a take.
func (l *Limiter) giveBack(key uint64, rate config.Rate) {
	set := &l.sets[key%limiterSets]
	set.mu.Lock()
	defer set.mu.Unlock()
	if a := set.find(key); a.key == key {
		a.settled -= cost(rate)
	}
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
