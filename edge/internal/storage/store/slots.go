package store

import (
	"iter"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// This file is a stripe's part of the disk's index. All in it needs the stripe's lock.

// A slot is a copy of a row, and where that is. The address has no part unless it is a slice's.
type slot struct {
	row
	address address
	volume  *volume
}

func (sl slot) table() *table { return &sl.volume.tables[shardOf(sl.address.id)] }

// current returns the slot's row, or nil if that has left the index.
func (sl slot) current() *row { return sl.table().at(sl.address, sl.place()) }

func (sl slot) isAt(a address) bool {
	return sl.address.slice == a.slice && sl.tag() == a.tag() && (!a.slice || sl.address.part == a.part)
}

// responseSlots yields the slots of an ID that are not slices. No row may be added or removed meanwhile.
func (st *stripe) responseSlots(id uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for _, v := range st.store.disk.volumes {
			for r := range v.tables[shardOf(id)].responses(id) {
				if !yield(slot{*r, address{id: id}, v}) {
					return
				}
			}
		}
	}
}

// slots is responseSlots, and then the slices.
func (st *stripe) slots(id uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for sl := range st.responseSlots(id) {
			if !yield(sl) {
				return
			}
		}
		for _, v := range st.store.disk.volumes {
			for _, r := range v.tables[shardOf(id)].slices[id] {
				if !yield(slot{r.row, address{id, r.part, true}, v}) {
					return
				}
			}
		}
	}
}

// slotsAt appends the slots of an address. There are several only after a crash.
func (st *stripe) slotsAt(a address, dst []slot) []slot {
	if !a.slice {
		for sl := range st.responseSlots(a.id) {
			if sl.isAt(a) {
				dst = append(dst, sl)
			}
		}
		return dst
	}
	for _, v := range st.store.disk.volumes {
		t := &v.tables[shardOf(a.id)]
		if i, found := t.findSlice(a); found {
			dst = append(dst, slot{t.slices[a.id][i].row, a, v})
		}
	}
	return dst
}

// addSlot indexes a record. The address of a slice must be free on its volume.
func (st *stripe) addSlot(sl slot) {
	st.announce(sl.address.id, sl.class().Size(), sl.has(rowTracked))
	sl.table().add(sl.address, sl.row, st.store.budget.index)
	st.countSlot(sl, +1)
}

func (st *stripe) countSlot(sl slot, sign int64) {
	st.weigh(sl.row, sign)
	if sl.volume.rows.Add(sign); sl.address.slice {
		st.store.budget.tables.Add(sign * sliceRowCharge)
	}
}

// forgetSlot takes a record out of the index, if it is there, and reports whether it was. Unless its segment is
// gone, it must have been marked.
func (st *stripe) forgetSlot(sl slot) bool {
	r := sl.current()
	if r == nil {
		return false
	}
	sl.row = *r
	sl.table().remove(sl.address, sl.place(), st.store.budget.index)
	st.countSlot(sl, -1)
	st.remember(sl.address, sl.count())
	st.retract(sl.address.id, sl.has(rowTracked))
	return true
}

// killSlot forgets a record and marks it, so that no restart finds it again.
func (st *stripe) killSlot(sl slot) {
	if st.forgetSlot(sl) {
		st.mark(sl, disk.Dead)
	}
}

func (st *stripe) mark(sl slot, m disk.Mark) {
	sl.volume.log.Mark(sl.place(), m)
	st.awaitsSync(sl.address.id)
}

func (st *stripe) setFlag(sl slot, flag rowFlag) {
	if r := sl.current(); r != nil {
		r.set(flag, true)
	}
}

// purgeSlot gives a record a purge's state, unless it has left the index.
func (st *stripe) purgeSlot(sl slot, state uint32) {
	switch r := sl.current(); {
	case r == nil:
	case state&statePurged != 0:
		st.killSlot(sl)
	case state&stateSoftPurged != 0 && !r.has(rowSoft):
		r.set(rowSoft, true)
		st.mark(sl, disk.Soft)
	}
}

// dropRecords kills whatever is or will be on disk at an address.
func (st *stripe) dropRecords(a address) {
	for j := st.jobAt(a); j != nil; j = st.jobAt(a) {
		st.cancel(j)
	}
	for _, sl := range st.slotsAt(a, make([]slot, 0, 2)) {
		st.killSlot(sl)
	}
}

// limitRecords drops the least requested variant of an ID, other than the newest, if there are too many.
func (st *stripe) limitRecords(newest slot) {
	variants, least := 0, newest
	for sl := range st.responseSlots(newest.address.id) {
		isNewest := sl.volume == newest.volume && sl.place() == newest.place()
		if variants++; !isNewest && (least == newest || sl.count() < least.count()) {
			least = sl
		}
	}
	if variants > st.store.cfg.MaxVariants {
		st.killSlot(least)
	}
}

// forgetWhere forgets those of a volume's records whose rows match, by a search of the whole index.
func (v *volume) forgetWhere(matches func(row) bool) {
	var lost []slot
	for shard := range v.tables {
		st := v.store.stripeOfShard(shard)
		st.locked(func() {
			for a, r := range v.tables[shard].all(shard) {
				if matches(*r) {
					lost = append(lost, slot{*r, a, v})
				}
			}
			for _, sl := range slices.Backward(lost) {
				st.forgetSlot(sl)
			}
		})
		lost = lost[:0]
	}
}
