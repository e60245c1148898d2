package cluster

import (
	"math/bits"
	"sync"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/store"
)

// locationLife is how long an answer is used without asking again. It bounds
// how long requests still reach an edge that an object has been moved from.
const locationLife = 2 * time.Second

// locations remembers the coordinator's answers in a table of fixed size. An
// object picks the set, so its answers for different pages are found together.
type locations struct {
	sets  [][4]location
	locks [64]sync.Mutex
}

type location struct {
	object, page uint64
	edge         uint64
	at           store.Time // zero in an empty slot
}

func newLocations(memory int64) *locations {
	return &locations{sets: make([][4]location, tableLength(memory/(8<<10), 64, 1<<18))}
}

// tableLength returns a power of two near n, within bounds that are powers of two.
func tableLength(n, least, most int64) int {
	return 1 << (bits.Len64(uint64(min(max(n, least), most))) - 1)
}

func (l *locations) size() int64 { return int64(len(l.sets)) * int64(unsafe.Sizeof(l.sets[0])) }

func (l *locations) lock(object uint64) (*[4]location, *sync.Mutex) {
	i := object & uint64(len(l.sets)-1)
	mu := &l.locks[i%uint64(len(l.locks))]
	mu.Lock()
	return &l.sets[i], mu
}

// get returns the answer for the page if it is current, else the newest for any.
func (l *locations) get(object, page uint64, now store.Time) (edge uint64, current bool) {
	set, mu := l.lock(object)
	defer mu.Unlock()
	var newest location
	for _, slot := range set {
		if slot.object != object || slot.at == 0 {
			continue
		}
		if slot.page == page && now.Sub(slot.at) < locationLife {
			return slot.edge, true
		}
		if slot.at > newest.at {
			newest = slot
		}
	}
	return newest.edge, false
}

func (l *locations) put(answer location) {
	set, mu := l.lock(answer.object)
	defer mu.Unlock()
	replaced := &set[0]
	for i := range set {
		if set[i].object == answer.object && set[i].page == answer.page {
			replaced = &set[i]
			break
		}
		if set[i].at < replaced.at {
			replaced = &set[i]
		}
	}
	*replaced = answer
}

func (l *locations) forget(object uint64) {
	set, mu := l.lock(object)
	defer mu.Unlock()
	for i := range set {
		if set[i].object == object {
			set[i] = location{}
		}
	}
}
