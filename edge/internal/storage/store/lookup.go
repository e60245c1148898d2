package store

import (
	"cmp"
	"iter"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// Variants appends to dst the responses in memory for name, without their slices, newest first. It takes no
// references. It does not keep name, and allocates only to grow dst.
func (s *Store) Variants(name string, dst []*Entry) []*Entry {
	id := nameID(name)
	sh := s.shard(id)
	sh.mu.RLock()
	for e := sh.heads[id]; e != nil; e = e.next {
		if e.Name == name && s.rules.alive(e) {
			dst = append(dst, e)
		}
	}
	sh.mu.RUnlock()
	return dst
}

// Get returns the entry in memory for k, or nil. It takes no reference.
func (s *Store) Get(k Key) *Entry {
	id := nameID(k.Name)
	sh := s.shard(id)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	if e := sh.occupant(id, k); e != nil && e.Key == k && s.rules.alive(e) {
		return e
	}
	return nil
}

// LoadVariants returns the responses for name in either tier, newest first. The caller must release them. It waits
// for a device up to disk.Patience, and leaves out what that has not brought.
func (s *Store) LoadVariants(name string) Held {
	held, _ := s.loadVariants(name, disk.MayWait, nil)
	return held
}

// VariantsAtHand is LoadVariants for a caller that must not wait for a device, and takes room from dst. It returns none
// unless all are in memory, or are small and come from the kernel's cache within a twentieth of a second.
func (s *Store) VariantsAtHand(name string, dst Held) Held {
	held, all := s.loadVariants(name, disk.NoWait, dst)
	if !all {
		held.Release()
	}
	return held
}

func (s *Store) loadVariants(name string, wait disk.Wait, held Held) (_ Held, all bool) {
	if len(s.disk.volumes) == 0 {
		for _, e := range s.Variants(name, make([]*Entry, 0, 8)) {
			held.Add(e)
		}
		return held, true
	}
	id := nameID(name)
	st := s.lock(id)
	held = st.holdResponses(id, held)
	slots := slices.DeleteFunc(slices.AppendSeq(make([]slot, 0, 4), st.index.responseSlots(id)), held.covers)
	if !bool(wait) && slices.ContainsFunc(slots, func(sl slot) bool { return sl.Class().Size() > smallRecord }) {
		st.mu.Unlock()
		return held, false
	}
	readings := make([]reading, 0, 4)
	for _, sl := range slots {
		readings = append(readings, st.planRead(sl))
	}
	st.mu.Unlock()
	all = true
	for _, r := range readings {
		e, err := s.disk.loadLatest(r, readings, wait)
		if all = all && err == nil && (bool(wait) || r.whole); e != nil {
			held = append(held, e)
		}
	}
	held = slices.DeleteFunc(held, func(e *Entry) bool {
		stranger := e.Name != name
		if stranger {
			e.Release()
		}
		return stranger
	})
	slices.SortStableFunc(held, func(a, b *Entry) int { return cmp.Compare(b.FetchBegan, a.FetchBegan) })
	return held, all
}

// holdResponses adds those of an ID that are in memory or on their way to the disk.
func (st *stripe) holdResponses(id uint64, held Held) Held {
	for e := st.shard(id).heads[id]; e != nil; e = e.next {
		if st.store.rules.alive(e) {
			held.Add(e)
		}
	}
	for _, j := range st.queue.unwritten[id] {
		if e := j.entry; e.Slice == 0 && st.store.rules.alive(e) && !slices.ContainsFunc(held, func(h *Entry) bool { return h.Key == e.Key }) {
			held.Add(e)
		}
	}
	return held
}

// covers reports whether a record need not be read, since one of the entries has its address.
func (h Held) covers(sl slot) bool {
	return slices.ContainsFunc(h, func(e *Entry) bool { return sl.isAt(e.address()) })
}

// Load returns the entry for k from either tier, or nil. The caller must release it.
func (s *Store) Load(k Key) *Entry { return s.loadKey(k, (*stripe).planRead) }

// Peek is Load for a reader that is no client: it lifts nothing into memory, and the entry is not streamed.
func (s *Store) Peek(k Key) *Entry {
	e := s.loadKey(k, (*stripe).planPeek)
	if e == nil {
		return nil
	}
	defer e.Release()
	whole, _ := s.Whole(e)
	return whole
}

func (st *stripe) planPeek(sl slot) reading {
	return reading{slot: sl, spot: sl.volume.log.Locate(sl.Place()), whole: st.store.budget.allows(sl.Class().Size())}
}

func (s *Store) loadKey(k Key, plan func(*stripe, slot) reading) *Entry {
	if e := s.Get(k); e != nil && e.Retain() {
		return e
	}
	a := k.address(nameID(k.Name))
	st := s.lock(a.ID)
	if j := st.queue.jobAt(a); j != nil && j.entry.Key == k && s.rules.alive(j.entry) && j.entry.Retain() {
		st.mu.Unlock()
		return j.entry
	}
	var readings []reading
	for _, sl := range st.index.slotsAt(a, make([]slot, 0, 2)) {
		readings = append(readings, plan(st, sl))
	}
	st.mu.Unlock()
	for _, r := range readings {
		e, _ := s.disk.loadLatest(r, readings, disk.MayWait)
		if e != nil && e.Key == k {
			return e
		}
		e.Release()
	}
	return nil
}

// Has reports whether there seems to be an entry for k in either tier. It reads nothing.
func (s *Store) Has(k Key) bool {
	if s.Get(k) != nil {
		return true
	}
	a := k.address(nameID(k.Name))
	st := s.lock(a.ID)
	defer st.mu.Unlock()
	return st.recorded(a)
}

// recorded reports whether there is a record at an address, or one on its way.
func (st *stripe) recorded(a address) bool {
	return st.queue.jobAt(a) != nil || len(st.index.slotsAt(a, make([]slot, 0, 2))) > 0
}

// ByID yields the entries of an ID that may be handed to a peer, responses before slices, reading from disk one at a
// time. Each is whole, and retained while it is yielded. It leaves out the Unconfirmed, and counts as no hit.
func (s *Store) ByID(id uint64) iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		offer := func(e *Entry) bool {
			if e == nil {
				return true
			}
			defer e.Release()
			if s.Standing(e) >= Unconfirmed {
				return true
			}
			whole, err := s.Whole(e)
			defer whole.Release()
			return err != nil || yield(whole)
		}
		for _, ofSlices := range [...]bool{false, true} {
			entries, readings := s.listID(id, ofSlices)
			for _, e := range entries {
				if !e.Retain() { // It has been evicted meanwhile.
					e = s.Peek(e.Key)
				}
				if !offer(e) {
					return
				}
			}
			rivals := map[address][]reading{}
			for _, r := range readings {
				rivals[r.address] = append(rivals[r.address], r)
			}
			for _, r := range readings {
				if e, _ := s.disk.loadLatest(r, rivals[r.address], disk.MayWait); !offer(e) {
					return
				}
			}
		}
	}
}

// listID lists an ID's responses, or its slices: the entries that are at hand, and the records of the others.
func (s *Store) listID(id uint64, ofSlices bool) (entries []*Entry, readings []reading) {
	st := s.lock(id)
	defer st.mu.Unlock()
	entries = slices.DeleteFunc(st.shard(id).appendID(nil, id), func(e *Entry) bool { return e.Slice > 0 != ofSlices })
	for _, j := range st.queue.unwritten[id] {
		if j.entry.Slice > 0 == ofSlices && st.occupant(j.entry) == nil {
			entries = append(entries, j.entry)
		}
	}
	for sl := range st.index.slots(id) {
		if sl.address.Slice == ofSlices && !Held(entries).covers(sl) {
			readings = append(readings, st.planPeek(sl))
		}
	}
	return entries, readings
}
