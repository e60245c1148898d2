package store

import "sync"

// shard indexes the entries in memory whose IDs fall to it. A writer holds the stripe's lock as
// well as the shard's, so either lock is enough for reading.
type shard struct {
	mu     sync.RWMutex
	heads  map[uint64]*Entry            // by ID: a chain of slice 0s, newest first
	slices map[uint64]map[uint64]*Entry // by ID, then Key.part
	_      [24]byte                     // keeps neighbours' locks off this cache line
}

// occupant returns the entry in the place of k, which is k's own unless hashes collide.
func (sh *shard) occupant(id uint64, k Key) *Entry {
	if k.Slice != 0 {
		return sh.slices[id][k.part()]
	}
	for e := sh.heads[id]; e != nil; e = e.next {
		if e.Key == k {
			return e
		}
	}
	return nil
}

// holds leaves spare copies out.
func (sh *shard) holds(id uint64, tracked bool) bool {
	for e := sh.heads[id]; e != nil; e = e.next {
		if e.isFirst(tracked) {
			return true
		}
	}
	for _, e := range sh.slices[id] {
		if e.isFirst(tracked) {
			return true
		}
	}
	return false
}

// appendID appends the entries of an ID, responses before slices.
func (sh *shard) appendID(dst []*Entry, id uint64) []*Entry {
	for e := sh.heads[id]; e != nil; e = e.next {
		dst = append(dst, e)
	}
	for _, e := range sh.slices[id] {
		dst = append(dst, e)
	}
	return dst
}

// snapshot appends every entry of the shard.
func (sh *shard) snapshot(dst []*Entry) []*Entry {
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	for _, e := range sh.heads {
		for ; e != nil; e = e.next {
			dst = append(dst, e)
		}
	}
	for _, parts := range sh.slices {
		for _, e := range parts {
			dst = append(dst, e)
		}
	}
	return dst
}

// swap takes old out and puts e in, as one step for readers. Either may be nil.
func (sh *shard) swap(old, e *Entry) {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if old != nil {
		sh.unlink(old)
	}
	if e != nil {
		sh.link(e)
	}
}

func (sh *shard) link(e *Entry) {
	if sh.heads == nil {
		sh.heads, sh.slices = map[uint64]*Entry{}, map[uint64]map[uint64]*Entry{}
	}
	if e.Slice == 0 {
		newer := sh.heads[e.id]
		if newer == nil || newer.FetchBegan <= e.FetchBegan {
			e.next, sh.heads[e.id] = newer, e
			return
		}
		for newer.next != nil && newer.next.FetchBegan > e.FetchBegan {
			newer = newer.next
		}
		e.next, newer.next = newer.next, e
		return
	}
	if sh.slices[e.id] == nil {
		sh.slices[e.id] = map[uint64]*Entry{}
	}
	sh.slices[e.id][e.part()] = e
}

func (sh *shard) unlink(e *Entry) {
	switch first := sh.heads[e.id]; {
	case e.Slice != 0:
		if delete(sh.slices[e.id], e.part()); len(sh.slices[e.id]) == 0 {
			delete(sh.slices, e.id)
		}
	case first != e:
		for first.next != e {
			first = first.next
		}
		first.next = e.next
	case e.next != nil:
		sh.heads[e.id] = e.next
	default:
		delete(sh.heads, e.id)
	}
	e.next = nil // or a slow reader of e would keep its siblings alive
}
