package store

import (
	"iter"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
)

// An index is a stripe's tables on all volumes. Its methods need the stripe's lock.
type index struct{ stripe *stripe }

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
func (ix *index) responseSlots(id uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for _, v := range ix.stripe.store.disk.volumes {
			for r := range v.tables[shardOf(id)].Responses(id) {
				if !yield(slot{*r, address{ID: id}, v}) {
					return
				}
			}
		}
	}
}

// slots is responseSlots, and then the slices.
func (ix *index) slots(id uint64) iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for sl := range ix.responseSlots(id) {
			if !yield(sl) {
				return
			}
		}
		for _, v := range ix.stripe.store.disk.volumes {
			for a, r := range v.tables[shardOf(id)].Slices(id) {
				if !yield(slot{r, a, v}) {
					return
				}
			}
		}
	}
}

// slotsAt appends the slots of an address. There are several only after a crash.
func (ix *index) slotsAt(a address, dst []slot) []slot {
	if !a.Slice {
		for sl := range ix.responseSlots(a.ID) {
			if sl.isAt(a) {
				dst = append(dst, sl)
			}
		}
		return dst
	}
	for _, v := range ix.stripe.store.disk.volumes {
		if r, found := v.tables[shardOf(a.ID)].Slice(a); found {
			dst = append(dst, slot{r, a, v})
		}
	}
	return dst
}

// add indexes a record. The address of a slice must be free on its volume.
func (ix *index) add(sl slot) {
	if sl.volume.lost.Load() {
		return
	}
	ix.stripe.announce(sl.address.ID, sl.Class().Size(), sl.Has(diskindex.Tracked))
	sl.table().Add(sl.address, sl.Row, ix.stripe.store.budget.index)
	ix.count(sl, +1)
}

func (ix *index) count(sl slot, sign int64) {
	ix.stripe.demand.weigh(sl.Row, sign)
	if sl.volume.rows.Add(sign); sl.address.Slice {
		ix.stripe.store.budget.tables.Add(sign * diskindex.SliceCharge)
	}
}

// forget takes a record out of the index, if it is there, and reports whether it was. Unless its segment is
// gone, it must have been marked.
func (ix *index) forget(sl slot) bool {
	st := ix.stripe
	r := sl.current()
	if r == nil {
		return false
	}
	sl.Row = *r
	sl.table().Remove(sl.address, sl.Place(), st.store.budget.index)
	ix.count(sl, -1)
	st.demand.remember(sl.address, sl.Count())
	st.retract(sl.address.ID, sl.Has(diskindex.Tracked))
	return true
}

// kill forgets a record and marks it, so that no restart finds it again.
func (ix *index) kill(sl slot) {
	if ix.forget(sl) {
		ix.mark(sl, disk.Dead)
	}
}

func (ix *index) mark(sl slot, m disk.Mark) {
	sl.volume.log.Mark(sl.Place(), m)
	ix.stripe.queue.awaitsSync(sl.address.ID)
}

func (ix *index) setFlag(sl slot, flag diskindex.Flag) {
	if r := sl.current(); r != nil {
		r.Set(flag, true)
	}
}

// purge gives a record a purge's state, unless it has left the index.
func (ix *index) purge(sl slot, state uint32) {
	switch r := sl.current(); {
	case r == nil:
	case state&statePurged != 0:
		ix.kill(sl)
	case state&stateSoftPurged != 0 && !r.Has(diskindex.Soft):
		r.Set(diskindex.Soft, true)
		ix.mark(sl, disk.Soft)
	}
}

// dropRecords kills whatever is or will be on disk at an address.
func (ix *index) dropRecords(a address) {
	st := ix.stripe
	for j := st.queue.jobAt(a); j != nil; j = st.queue.jobAt(a) {
		st.queue.cancel(j)
	}
	for _, sl := range ix.slotsAt(a, make([]slot, 0, 2)) {
		ix.kill(sl)
	}
}

// limitRecords drops the least requested variant of an ID, other than the newest, if there are too many.
func (ix *index) limitRecords(newest slot) {
	variants, least := 0, newest
	for sl := range ix.responseSlots(newest.address.ID) {
		isNewest := sl.volume == newest.volume && sl.Place() == newest.Place()
		if variants++; !isNewest && (least == newest || sl.Count() < least.Count()) {
			least = sl
		}
	}
	if variants > ix.stripe.store.cfg.MaxVariants {
		ix.kill(least)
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
				st.index.forget(sl)
			}
		})
		lost = lost[:0]
	}
}
