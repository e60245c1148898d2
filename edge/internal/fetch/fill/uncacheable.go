package fill

import (
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Uncacheable remembers which keys gave responses that could not be shared, so that their requests
// need not wait for each other. It has a fixed size: a key may displace another, which costs that one a wait.
type Uncacheable struct {
	// Each slot holds a key's upper half, and the second at which it lapses.
	slots [1 << 14]atomic.Uint64
}

const lowerHalf = 1<<32 - 1

func (u *Uncacheable) slot(key uint64) *atomic.Uint64 { return &u.slots[key%uint64(len(u.slots))] }

func second(t store.Time) uint32 { return uint32(int64(t) / int64(time.Second)) }

// Remember notes that key is to count as uncacheable for some time.
func (u *Uncacheable) Remember(key uint64, until store.Time) {
	u.slot(key).Store(key&^lowerHalf | uint64(second(until)))
}

// Forget notes that key has become cacheable.
func (u *Uncacheable) Forget(key uint64) {
	if held := u.slot(key).Load(); held&^lowerHalf == key&^lowerHalf {
		u.slot(key).CompareAndSwap(held, 0)
	}
}

// Has reports whether key was lately uncacheable.
func (u *Uncacheable) Has(key uint64, now store.Time) bool {
	held := u.slot(key).Load()
	return held&^lowerHalf == key&^lowerHalf && uint32(held) > second(now)
}
