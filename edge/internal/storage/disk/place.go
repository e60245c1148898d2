package disk

import (
	"errors"
	"sync/atomic"
)

// Place says in PlaceBits where a record is: a slot, and an offset in that slot's segment. A slot is used again once
// its segment has been retired, so a place is good only until its holder has been told to forget it.
type Place uint64

// PlaceBits is the width of a Place.
const PlaceBits = slotBits + offsetBits

const (
	slotBits, offsetBits = 15, 27
	slotCount            = 1 << slotBits
	noSlot               = -1
	// Offsets count units of alignment. In a segment of version 1 they count bytes, and run on through further slots.
	alignment = 16
)

var errNoSlot = errors.New("the folder has more segments than can be addressed")

// slots leads from a place to its segment without a lock. One goroutine at a time changes it.
type slots struct {
	segments atomic.Pointer[[]*Segment]
}

func (t *slots) all() []*Segment {
	if p := t.segments.Load(); p != nil {
		return *p
	}
	return nil
}

func (s *Segment) slotsTaken() int {
	if s.old {
		return int(s.size.Load()>>offsetBits) + 1
	}
	return 1
}

// assign gives slots to the segments that have none, from the first that is free.
func (t *slots) assign(ring []*Segment) error {
	table := make([]*Segment, 0, len(t.all())+1)
	take := func(seg *Segment) {
		for slot := seg.slot; slot < seg.slot+seg.slotsTaken(); slot++ {
			table = append(table, make([]*Segment, max(slot+1-len(table), 0))...)
			table[slot] = seg
		}
	}
	for _, seg := range ring {
		if seg.slot != noSlot {
			take(seg)
		}
	}
	free := 0
	for _, seg := range ring {
		if seg.slot != noSlot {
			continue
		}
		for free < len(table) && (table[free] != nil || seg.old) {
			free++
		}
		if free+seg.slotsTaken() > slotCount {
			return errNoSlot
		}
		seg.slot = free
		take(seg)
	}
	t.segments.Store(&table)
	return nil
}

func (t *slots) clear(seg *Segment) {
	table := append([]*Segment(nil), t.all()...)
	for slot := range table {
		if table[slot] == seg {
			table[slot] = nil
		}
	}
	t.segments.Store(&table)
}

func (s *Segment) place(offset int64) Place {
	if !s.old {
		offset /= alignment
	}
	return Place(s.slot)<<offsetBits + Place(offset)
}

// Spot is a place that stays good: once its segment is gone, it reads as dead. The zero value is no place.
type Spot struct {
	Segment *Segment
	offset  int64
}

// Locate does no I/O, and takes no lock.
func (l *Log) Locate(p Place) Spot {
	table := l.slots.all()
	if int(p>>offsetBits) >= len(table) || table[p>>offsetBits] == nil {
		return Spot{}
	}
	seg := table[p>>offsetBits]
	offset := int64(p - seg.place(0))
	if !seg.old {
		offset *= alignment
	}
	return Spot{seg, offset}
}

// Old reports whether the record is of version 1.
func (s Spot) Old() bool { return s.Segment.old }
