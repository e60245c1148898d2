package store

import (
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

const (
	// A record up to smallRecord is read whole. A larger one is streamed, unless memory wants it.
	smallRecord = 160 << 10
	// largestLifted is the largest that memory is offered.
	largestLifted = 9 << 20
	// frontGuess is what is read for a record's label and head.
	frontGuess = 2 << 10
)

// A reading is a record that a lookup is about to read.
type reading struct {
	slot
	spot disk.Spot
	// whole asks for the body too, and lift for a place in memory.
	whole, lift bool
}

// planRead decides how a record is read for a request. It needs the stripe's lock.
func (st *stripe) planRead(sl slot) reading {
	r, size := reading{slot: sl, spot: sl.volume.log.Locate(sl.Place())}, sl.Class().Size()
	if !st.store.budget.allows(size) {
		return r
	}
	// A large one must have had a hit before, so that one download after a restart does not fill memory.
	if r.whole = size <= smallRecord; r.whole || size <= min(largestLifted, st.store.cfg.Memory/8) && sl.Count().Requests() > 1 {
		r.lift = st.wantsBacked(sl.address, size)
	}
	r.whole = r.whole || r.lift
	return r
}

// loadLatest is load for one of an ID's readings. A crash can leave a replaced record on one device and its successor
// on another, so it gives the record up if a later one has its key.
func (t *tier) loadLatest(r reading, all []reading, wait disk.Wait) (*Entry, error) {
	for _, rival := range all {
		if rival.volume == r.volume || rival.address != r.address || rival.Tag() != r.Tag() {
			continue
		}
		if !wait {
			return nil, disk.ErrUncached
		}
		// Which of the two is live and later can be told only from their labels.
		own, err := t.load(reading{slot: r.slot, spot: r.spot}, wait)
		if own == nil {
			return nil, err
		}
		other, err := t.load(reading{slot: rival.slot, spot: rival.spot}, wait)
		if own.Release(); err != nil {
			return nil, err
		}
		if other.Release(); other == nil || other.Key != own.Key {
			continue
		}
		older := r.slot
		if other.FetchBegan < own.FetchBegan {
			older = rival.slot
		}
		st := t.store.lock(r.address.ID)
		st.index.kill(older)
		st.mu.Unlock()
	}
	return t.load(r, wait)
}

// load reads a record. The caller must release the entry. It is nil, with no error, if the record is no more.
func (t *tier) load(r reading, wait disk.Wait) (*Entry, error) {
	e, _, err := r.volume.read(r.slot, r.spot, r.whole, wait)
	if err != nil && !t.unreadable(err) {
		return nil, err
	}
	st := t.store.lock(r.address.ID)
	defer st.mu.Unlock()
	if err != nil {
		st.index.kill(r.slot)
		return nil, nil
	}
	if !st.checkPurges(e, r.slot) {
		e.Release()
		return nil, nil
	}
	if t.reads.Add(1); r.lift && st.occupant(e) == nil {
		e.state.Or(stateLifted | stateBacked)
		st.admit(e, interest{}, Now())
	}
	return e, nil
}

// read returns a record's entry, retained, and its page. It has yet to pass checkPurges.
func (v *volume) read(sl slot, spot disk.Spot, whole bool, wait disk.Wait) (*Entry, uint64, error) {
	size := int64(frontGuess)
	if whole && !sl.Has(diskindex.Detached) {
		size = sl.Class().Size()
	}
	loaded, err := spot.Read(size, wait)
	if err != nil {
		return nil, 0, err
	}
	e, page, err := decodeRecord(loaded, spot.Old())
	if err == nil && (e.id != sl.address.ID || !sl.isAt(e.address())) {
		err = disk.ErrCorrupt
	}
	if err != nil {
		loaded.Buffer.Release()
		return nil, 0, err
	}
	if e.detach(); !e.Streamed() {
		return e, page, nil
	}
	if !whole {
		if !e.Retain() {
			return nil, 0, disk.ErrDead
		}
		return e, page, nil
	}
	if e.buffer, err = loaded.Extent.ReadAll(wait); err != nil {
		return nil, 0, err
	}
	e.Body = e.buffer.Bytes()
	e.detach()
	return e, page, nil
}

// checkPurges reports whether an entry just read has not been purged, before or during the read, and gives it its row's
// flags. The stripe's lock keeps a sweep from applying and forgetting a rule between the two checks.
func (st *stripe) checkPurges(e *Entry, read slot) bool {
	r := read.current()
	if r == nil {
		return false
	}
	c, gen, _ := st.store.rules.match(e.Name, e.Tags, e.Head, e.FetchBegan)
	e.checked.Store(gen)
	e.state.Or(c.state(e.FetchBegan) &^ stateRefetch)
	for _, pair := range [...]struct {
		flag  diskindex.Flag
		state uint32
	}{{diskindex.Soft, stateSoftPurged}, {diskindex.HasSpare, stateHasSpare}, {diskindex.Tracked, stateTracked}} {
		if r.Has(pair.flag) {
			e.state.Or(pair.state)
		}
	}
	if e.is(statePurged) {
		st.index.kill(read)
	}
	return !e.is(statePurged)
}
