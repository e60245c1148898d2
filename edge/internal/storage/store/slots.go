package store

import (
	"iter"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

// This file is a stripe's part of the disk's index. All in it needs the stripe's lock.

type address = diskindex.Address

// A slot is a copy of a row, and where that is. The address has no part unless it is a slice's.
type slot struct {
	diskindex.Row
	address address
	volume  *volume
}

func (sl slot) table() *diskindex.Table { return &sl.volume.tables[shardOf(sl.address.ID)] }

// current returns the slot's row, or nil if that has left the index.
func (sl slot) current() *diskindex.Row { return sl.table().At(sl.address, sl.Place()) }

func (sl slot) isAt(a address) bool {
	return sl.address.Slice == a.Slice && sl.Tag() == a.Tag() && (!a.Slice || sl.address.Part == a.Part)
}

// responseSlots yields the slots of an ID that are not slices. No row may be added or removed meanwhile.
func (st *stripe) responseSlots(id uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for _, v := range st.store.disk.volumes {
			for r := range v.tables[shardOf(id)].Responses(id) {
				if !yield(slot{*r, address{ID: id}, v}) {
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
			for a, r := range v.tables[shardOf(id)].Slices(id) {
				if !yield(slot{r, a, v}) {
					return
				}
			}
		}
	}
}

// slotsAt appends the slots of an address. There are several only after a crash.
func (st *stripe) slotsAt(a address, dst []slot) []slot {
	if !a.Slice {
		for sl := range st.responseSlots(a.ID) {
			if sl.isAt(a) {
				dst = append(dst, sl)
			}
		}
		return dst
	}
	for _, v := range st.store.disk.volumes {
		if r, found := v.tables[shardOf(a.ID)].Slice(a); found {
			dst = append(dst, slot{r, a, v})
		}
	}
	return dst
}

// addSlot indexes a record. The address of a slice must be free on its volume.
func (st *stripe) addSlot(sl slot) {
	if sl.volume.lost.Load() {
		return
	}
	st.announce(sl.address.ID, sl.Class().Size(), sl.Has(diskindex.Tracked))
	sl.table().Add(sl.address, sl.Row, st.store.budget.index)
	st.countSlot(sl, +1)
}

func (st *stripe) countSlot(sl slot, sign int64) {
	st.weigh(sl.Row, sign)
	if sl.volume.rows.Add(sign); sl.address.Slice {
		st.store.budget.tables.Add(sign * diskindex.SliceCharge)
	}
}

// forgetSlot takes a record out of the index, if it is there, and reports whether it was. Unless its segment is
// gone, it must have been marked.
func (st *stripe) forgetSlot(sl slot) bool {
	r := sl.current()
	if r == nil {
		return false
	}
	sl.Row = *r
	sl.table().Remove(sl.address, sl.Place(), st.store.budget.index)
	st.countSlot(sl, -1)
	st.remember(sl.address, sl.Count())
	st.retract(sl.address.ID, sl.Has(diskindex.Tracked))
	return true
}

// killSlot forgets a record and marks it, so that no restart finds it again.
func (st *stripe) killSlot(sl slot) {
	if st.forgetSlot(sl) {
		st.mark(sl, disk.Dead)
	}
}

func (st *stripe) mark(sl slot, m disk.Mark) {
	sl.volume.log.Mark(sl.Place(), m)
	st.awaitsSync(sl.address.ID)
}

func (st *stripe) setFlag(sl slot, flag diskindex.Flag) {
	if r := sl.current(); r != nil {
		r.Set(flag, true)
	}
}

// purgeSlot gives a record a purge's state, unless it has left the index.
func (st *stripe) purgeSlot(sl slot, state uint32) {
	switch r := sl.current(); {
	case r == nil:
	case state&statePurged != 0:
		st.killSlot(sl)
	case state&stateSoftPurged != 0 && !r.Has(diskindex.Soft):
		r.Set(diskindex.Soft, true)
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
	for sl := range st.responseSlots(newest.address.ID) {
		isNewest := sl.volume == newest.volume && sl.Place() == newest.Place()
		if variants++; !isNewest && (least == newest || sl.Count() < least.Count()) {
			least = sl
		}
	}
	if variants > st.store.cfg.MaxVariants {
		st.killSlot(least)
	}
}

// forgetWhere forgets those of a volume's records whose rows match, by a search of the whole index.
func (v *volume) forgetWhere(matches func(diskindex.Row) bool) {
	var lost []slot
	for shard := range v.tables {
		st := v.store.stripeOfShard(shard)
		st.locked(func() {
			for a, r := range v.tables[shard].All(shard) {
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
