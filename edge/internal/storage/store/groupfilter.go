package store

import (
	"sync"
)

// A groupFilter knows which groups a volume may hold. Its index has no names to count them out by, so it is a Bloom
// filter in generations: a new one begins when every segment has been reclaimed, or read again, since the last did.
type groupFilter struct {
	mu sync.RWMutex
	// young and old cover what is on the volume, and gone what was there until the last turn.
	young, old, gone []byte
	// turned has the times of the last turn and of the one before.
	turned [2]Time
	// left is how many segments must pass before the next.
	left int
}

// init sizes the filter for a memory limit, and returns what it takes of it.
func (f *groupFilter) init(memory int64) int64 {
	f.resize(int(min(max(memory>>12, 1<<8), 1<<20)))
	return 3 * int64(len(f.young))
}

func (f *groupFilter) resize(size int) {
	f.young, f.old, f.gone = make([]byte, size), make([]byte, size), make([]byte, size)
}

func bitsOf(group uint64, size int) [2]uint32 {
	return [2]uint32{uint32(group) % uint32(8*size), uint32(group>>32) % uint32(8*size)}
}

func hasGroup(bits []byte, group uint64) bool {
	at := bitsOf(group, len(bits))
	return bits[at[0]/8]>>(at[0]%8)&(bits[at[1]/8]>>(at[1]%8))&1 != 0
}

func (f *groupFilter) add(name string) {
	groups := GroupsOf(name)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, group := range groups {
		for _, at := range bitsOf(group, len(f.young)) {
			f.young[at/8] |= 1 << (at % 8)
		}
	}
}

func (f *groupFilter) heldSince(group uint64, t Time) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	t = max(t, 1)
	return hasGroup(f.young, group) || hasGroup(f.old, group) || t <= f.turned[0] && hasGroup(f.gone, group) || t <= f.turned[1]
}

// restart begins the count at a start, when the volume has so many segments.
func (f *groupFilter) restart(segments int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.left = segments
}

// segmentPassed notes that the oldest segment is gone or has been added anew, and that there are at most so many now.
func (f *groupFilter) segmentPassed(segments int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.left--; f.left < 0 {
		clear(f.gone)
		f.young, f.old, f.gone = f.gone, f.young, f.old
		f.turned, f.left = [2]Time{Now(), f.turned[0]}, segments
	}
}

func (f *groupFilter) encode() []byte {
	f.mu.RLock()
	defer f.mu.RUnlock()
	both := make([]byte, len(f.young))
	for i := range both {
		both[i] = f.young[i] | f.old[i]
	}
	return both
}

func (f *groupFilter) decode(b []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(b) > 0 {
		f.resize(len(b))
		copy(f.old, b)
	}
}
