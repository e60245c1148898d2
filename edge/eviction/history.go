package eviction

import "math/bits"

// history remembers the weights of far more keys than a cache holds, in a few
// bytes each. A key may sit in one small set of slots; when the set is full, the
// lightest key is forgotten.
type history struct {
	sets []historySet
}

type historySet [5]memory

type memory struct {
	// tag is 0 in an empty slot. Its high bits pick the set.
	tag    uint32
	weight float32
	// departure is for the owner's use.
	departure uint32
}

func tagOf(key uint64) uint32 {
	key = (key ^ key>>32) * 0x9e3779b97f4a7c15
	key = (key ^ key>>29) * 0xbf58476d1ce4e5b9
	return uint32(key>>32) | 1
}

func (h *history) set(tag uint32) *historySet {
	return &h.sets[uint64(tag)*uint64(len(h.sets))>>32]
}

// reserve makes room for about n keys.
func (h *history) reserve(n int) {
	const minSets = 64
	sets := max(n/len(historySet{}), minSets)
	if sets <= len(h.sets) {
		return
	}
	old := h.sets
	h.sets = make([]historySet, 1<<bits.Len(uint(sets-1)))
	for i := range old {
		for _, m := range old[i] {
			if m.tag != 0 {
				*h.slot(m.tag) = m
			}
		}
	}
}

// find returns the memory of key, or nil.
func (h *history) find(key uint64) *memory {
	tag := tagOf(key)
	set := h.set(tag)
	for i := range set {
		if set[i].tag == tag {
			return &set[i]
		}
	}
	return nil
}

// claim returns the memory of key, which is blank if there was none.
func (h *history) claim(key uint64) *memory {
	tag := tagOf(key)
	m := h.slot(tag)
	if m.tag != tag {
		*m = memory{tag: tag}
	}
	return m
}

// slot returns the slot that has tag, or else the lightest of its set.
func (h *history) slot(tag uint32) *memory {
	set := h.set(tag)
	lightest := &set[0]
	for i := range set {
		if set[i].tag == tag {
			return &set[i]
		}
		if set[i].weight < lightest.weight {
			lightest = &set[i]
		}
	}
	return lightest
}

func (h *history) scale(factor float32) {
	for i := range h.sets {
		for j := range h.sets[i] {
			h.sets[i][j].weight *= factor
		}
	}
}
