package store

import (
	"slices"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

// slot is the index's row for a record on disk.
type slot struct {
	part  uint64
	place disk.Place
	first bool // slice 0
	soft  bool
}

// slotIndex holds a shard's slots by ID, oldest first. Most names have one,
// and that case holds no pointer for the garbage collector to follow.
type slotIndex struct {
	single  map[uint64]slot
	several map[uint64][]slot
}

func (x *slotIndex) has(id uint64) bool {
	_, ok := x.single[id]
	return ok || x.several[id] != nil
}

func (x *slotIndex) appendID(dst []slot, id uint64) []slot {
	if sl, ok := x.single[id]; ok {
		return append(dst, sl)
	}
	return append(dst, x.several[id]...)
}

func (x *slotIndex) find(id, part uint64) (slot, bool) {
	if sl, ok := x.single[id]; ok {
		return sl, sl.part == part
	}
	for _, sl := range x.several[id] {
		if sl.part == part {
			return sl, true
		}
	}
	return slot{}, false
}

// add needs the part to be absent.
func (x *slotIndex) add(id uint64, sl slot) {
	if x.single == nil {
		x.single, x.several = map[uint64]slot{}, map[uint64][]slot{}
	}
	if other, ok := x.single[id]; ok {
		delete(x.single, id)
		x.several[id] = []slot{other, sl}
	} else if others := x.several[id]; others != nil {
		x.several[id] = append(others, sl)
	} else {
		x.single[id] = sl
	}
}

// remove needs the part to be present.
func (x *slotIndex) remove(id, part uint64) {
	rest := slices.DeleteFunc(x.several[id], func(sl slot) bool { return sl.part == part })
	switch len(rest) {
	case 0:
		delete(x.single, id)
	case 1:
		delete(x.several, id)
		x.single[id] = rest[0]
	default:
		x.several[id] = rest
	}
}

func (x *slotIndex) all(yield func(uint64, slot) bool) {
	for id, sl := range x.single {
		if !yield(id, sl) {
			return
		}
	}
	for id, slots := range x.several {
		for _, sl := range slots {
			if !yield(id, sl) {
				return
			}
		}
	}
}

func (sh *shard) slotsOf(id uint64) []slot {
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.slots.appendID(nil, id)
}
