package store

import (
	"cmp"
	"iter"
	"math/bits"
	"math/rand/v2"
	"slices"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/internal/worth"
)

// A row is the index's sixteen bytes for a record on disk. It is a hint: the record's own name and mark decide a hit.
// Checkpoints hold rows as they are.
//
//	key:  the ID less its shard (56 bits), rowTracked (1), the count (7)
//	info: the place (42), the class (7), the tag (12), the other flags (3)
type row struct{ key, info uint64 }

const rowBytes = 16

type rowFlag uint8

const (
	rowSoft     rowFlag = 1 << iota // purged softly, whether or not the mark has been written yet
	rowLent                         // another edge may have a spare copy
	rowDetached                     // the body is in an earlier record
	rowTracked

	infoFlags    = 3
	tagBits      = 12
	classShift   = infoFlags + tagBits
	placeShift   = classShift + worth.ClassBits
	countMask    = 1<<worth.CountBits - 1
	trackedInKey = 1 << worth.CountBits
)

var _ [64 - placeShift - disk.PlaceBits]struct{} // A place must fit.

func newRow(a address, p disk.Place, class worth.Class, count worth.Count) row {
	return row{a.id<<shardBits | uint64(count), uint64(p)<<placeShift | uint64(class)<<classShift | a.tag()<<infoFlags}
}

func (r row) id(shard int) uint64     { return uint64(shard)<<(64-shardBits) | r.key>>shardBits }
func (r row) isOf(id uint64) bool     { return r.key>>shardBits == id<<shardBits>>shardBits }
func (r row) count() worth.Count      { return worth.Count(r.key & countMask) }
func (r row) place() disk.Place       { return disk.Place(r.info >> placeShift) }
func (r row) class() worth.Class      { return worth.Class(r.info >> classShift & (1<<worth.ClassBits - 1)) }
func (r row) tag() uint64             { return r.info >> infoFlags & (1<<tagBits - 1) }
func (r *row) setCount(c worth.Count) { r.key = r.key&^countMask | uint64(c) }

func (r row) has(flag rowFlag) bool {
	if flag == rowTracked {
		return r.key&trackedInKey != 0
	}
	return r.info&uint64(flag) != 0
}

func (r *row) set(flag rowFlag, condition bool) {
	switch {
	case !condition:
	case flag == rowTracked:
		r.key |= trackedInKey
	default:
		r.info |= uint64(flag)
	}
}

// An address is what the index knows of a Key.
type address struct {
	id, part uint64
	slice    bool
}

// tag tells the variants of a name apart. If two share one, as two of three do for one name in 1,400, the later
// replaces the earlier on disk.
func (a address) tag() uint64 { return (a.id ^ a.part) * 0x9e3779b97f4a7c15 >> (64 - tagBits) }

// A table holds one shard's rows for one volume. Those of responses are in one array outside the heap, with linear
// probing. Slices would crowd one spot of it, and are too large to be many, so they are kept apart.
type table struct {
	buffer *arena.Buffer
	rows   []row // the zero row is free
	used   int
	slices map[uint64][]sliceRow // by ID, in order of part
}

type sliceRow struct {
	part uint64
	row
}

// sliceRowCharge is about what the heap spends on the row of a slice.
const sliceRowCharge = 48

// tableSeed keeps anybody from choosing names that crowd one spot.
var tableSeed = rand.Uint64() | 1

func (t *table) home(key uint64) int {
	key >>= shardBits
	i, _ := bits.Mul64((key^key>>29)*tableSeed, uint64(len(t.rows)))
	return int(i)
}

func (t *table) after(i int) int {
	if i++; i == len(t.rows) {
		return 0
	}
	return i
}

// responses yields the rows of an ID that are not slices. They may be changed, but none added or removed meanwhile.
func (t *table) responses(id uint64) iter.Seq[*row] {
	return func(yield func(*row) bool) {
		if t.used == 0 {
			return
		}
		for i := t.home(id << shardBits); t.rows[i].key != 0; i = t.after(i) {
			if t.rows[i].isOf(id) && !yield(&t.rows[i]) {
				return
			}
		}
	}
}

func (t *table) findSlice(a address) (int, bool) {
	return slices.BinarySearchFunc(t.slices[a.id], a.part, func(r sliceRow, part uint64) int { return cmp.Compare(r.part, part) })
}

// at returns the row of a record, or nil. A response's part need not be known.
func (t *table) at(a address, p disk.Place) *row {
	if a.slice {
		if i, found := t.findSlice(a); found && t.slices[a.id][i].place() == p {
			return &t.slices[a.id][i].row
		}
		return nil
	}
	for r := range t.responses(a.id) {
		if r.place() == p {
			return r
		}
	}
	return nil
}

// add needs a slice to be absent.
func (t *table) add(a address, r row, memory *arena.Arena) {
	if a.slice {
		if t.slices == nil {
			t.slices = map[uint64][]sliceRow{}
		}
		i, _ := t.findSlice(a)
		t.slices[a.id] = slices.Insert(t.slices[a.id], i, sliceRow{a.part, r})
		return
	}
	if t.used++; t.used*10 > len(t.rows)*9 {
		t.resize(t.used, memory)
	}
	t.insert(r)
}

func (t *table) insert(r row) {
	i := t.home(r.key)
	for t.rows[i].key != 0 {
		i = t.after(i)
	}
	t.rows[i] = r
}

// resize leaves n rows four fifths of the table.
func (t *table) resize(n int, memory *arena.Arena) {
	old, oldBuffer := t.rows, t.buffer
	defer oldBuffer.Release()
	if t.rows, t.buffer = nil, nil; n == 0 {
		return
	}
	size := (n*5/4 + 4) &^ 3
	t.buffer = memory.Alloc(size * rowBytes)
	t.rows = unsafe.Slice((*row)(unsafe.Pointer(unsafe.SliceData(t.buffer.Bytes()))), size)
	clear(t.rows)
	for _, r := range old {
		if r.key != 0 {
			t.insert(r)
		}
	}
}

// remove needs the row to be present.
func (t *table) remove(a address, p disk.Place, memory *arena.Arena) {
	if a.slice {
		i, _ := t.findSlice(a)
		if t.slices[a.id] = slices.Delete(t.slices[a.id], i, i+1); len(t.slices[a.id]) == 0 {
			delete(t.slices, a.id)
		}
		return
	}
	gap := t.home(a.id << shardBits)
	for !t.rows[gap].isOf(a.id) || t.rows[gap].place() != p {
		gap = t.after(gap)
	}
	// A later row moves into the gap unless its home lies between them.
	for i := t.after(gap); t.rows[i].key != 0; i = t.after(i) {
		if home := t.home(t.rows[i].key); gap < i && (home <= gap || home > i) || i < home && home <= gap {
			t.rows[gap], gap = t.rows[i], i
		}
	}
	t.rows[gap] = row{}
	if t.used--; t.used == 0 || t.used*2+8 < len(t.rows) {
		t.resize(t.used, memory)
	}
}

// all yields every row of a shard's table. They may be changed, but none added or removed meanwhile.
func (t *table) all(shard int) iter.Seq2[address, *row] {
	return func(yield func(address, *row) bool) {
		for i := range t.rows {
			if r := &t.rows[i]; r.key != 0 && !yield(address{id: r.id(shard)}, r) {
				return
			}
		}
		for id, rows := range t.slices {
			for i := range rows {
				if !yield(address{id, rows[i].part, true}, &rows[i].row) {
					return
				}
			}
		}
	}
}
