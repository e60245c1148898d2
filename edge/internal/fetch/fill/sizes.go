package fill

import "sync/atomic"

// Sizes remembers roughly how large some objects were. It has a fixed size: an object may displace another.
type Sizes struct {
	// Each slot holds an ID's upper half, and a size in KiB.
	slots []atomic.Uint64
}

// NewSizes returns a table that suits a cache of this many bytes.
func NewSizes(memory int64) Sizes {
	return Sizes{make([]atomic.Uint64, min(max(memory>>13, 1), 1<<20))}
}

// Bytes is the memory that the table takes.
func (s Sizes) Bytes() int64 { return 8 * int64(len(s.slots)) }

func (s Sizes) slot(id uint64) *atomic.Uint64 { return &s.slots[id%uint64(len(s.slots))] }

// Remember notes an object's size. One below a KiB is as good as unknown.
func (s Sizes) Remember(id uint64, size int64) {
	s.slot(id).Store(id&^lowerHalf | uint64(min(size>>10, lowerHalf)))
}

// Of returns an object's size, or 0 if that is not known.
func (s Sizes) Of(id uint64) int64 {
	if held := s.slot(id).Load(); held&^lowerHalf == id&^lowerHalf {
		return int64(held&lowerHalf) << 10
	}
	return 0
}
