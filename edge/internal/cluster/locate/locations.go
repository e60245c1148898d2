package locate

import (
	"math/bits"
	"sync"
	"time"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// An answer is used without asking again for firstLife, or for settledLife if the
// edge is known to hold the object or has been named before. The coordinator tells
// of moves, and a change among the edges voids every answer.
const firstLife, settledLife = 10 * time.Second, time.Minute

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
	settled      bool
}

func (l location) current(now store.Time) bool {
	life := firstLife
	if l.settled {
		life = settledLife
	}
	return now.Sub(l.at) < life
}

func newLocations(memory int64) *locations {
	return &locations{sets: make([][4]location, 1<<(bits.Len64(uint64(min(max(memory>>14, 64), 1<<18)))-1))}
}

func (l *locations) size() int64 { return int64(len(l.sets)) * int64(unsafe.Sizeof(l.sets[0])) }

func (l *locations) lock(object uint64) (*[4]location, *sync.Mutex) {
	i := object & uint64(len(l.sets)-1)
	mu := &l.locks[i%uint64(len(l.locks))]
	mu.Lock()
	return &l.sets[i], mu
}

// get returns the answer for the page if it is current, else the newest for any. One from before the edges last
// changed is none: the object may have been handed over, and the edge that it names have returned empty.
func (l *locations) get(object, page uint64, changed, now store.Time) (edge uint64, current bool) {
	set, mu := l.lock(object)
	defer mu.Unlock()
	var newest location
	for _, slot := range set {
		if slot.object != object || slot.at <= changed {
			continue
		}
		if slot.page == page && slot.current(now) {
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
			replaced, answer.settled = &set[i], answer.settled || set[i].edge == answer.edge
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
