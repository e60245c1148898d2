package diskindex

import (
	"cmp"
	"iter"
	"math/bits"
	"math/rand/v2"
	"slices"
	"unsafe"

	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/disk"
)

// A Table holds one shard's rows for one volume. Those of responses are in one array outside the heap, with linear
// probing. Slices would crowd one spot of it, and are too large to be many, so they are kept apart.
type Table struct {
	buffer *arena.Buffer
	rows   []Row // the zero row is free
	used   int
	slices map[uint64][]sliceRow // by ID, in order of part
}

type sliceRow struct {
	part uint64
	Row
}

// SliceCharge is about what the heap spends on the row of a slice.
const SliceCharge = 48

// tableSeed keeps anybody from choosing names that crowd one spot.
var tableSeed = rand.Uint64() | 1

func (t *Table) home(key uint64) int {
	key >>= ShardBits
	i, _ := bits.Mul64((key^key>>29)*tableSeed, uint64(len(t.rows)))
	return int(i)
}

func (t *Table) after(i int) int {
	if i++; i == len(t.rows) {
		return 0
	}
	return i
}

// Responses yields the rows of an ID that are not slices. They may be changed, but none added or removed meanwhile.
func (t *Table) Responses(id uint64) iter.Seq[*Row] {
	return func(yield func(*Row) bool) {
		if t.used == 0 {
			return
		}
		for i := t.home(id << ShardBits); t.rows[i].Key != 0; i = t.after(i) {
			if t.rows[i].isOf(id) && !yield(&t.rows[i]) {
				return
			}
		}
	}
}

func (t *Table) findSlice(a Address) (int, bool) {
	return slices.BinarySearchFunc(t.slices[a.ID], a.Part, func(r sliceRow, part uint64) int { return cmp.Compare(r.part, part) })
}

// At returns the row of a record, or nil. A response's part need not be known.
func (t *Table) At(a Address, p disk.Place) *Row {
	if a.Slice {
		if i, found := t.findSlice(a); found && t.slices[a.ID][i].Place() == p {
			return &t.slices[a.ID][i].Row
		}
		return nil
	}
	for r := range t.Responses(a.ID) {
		if r.Place() == p {
			return r
		}
	}
	return nil
}

// Add needs a slice to be absent.
func (t *Table) Add(a Address, r Row, memory *arena.Arena) {
	if a.Slice {
		if t.slices == nil {
			t.slices = map[uint64][]sliceRow{}
		}
		i, _ := t.findSlice(a)
		t.slices[a.ID] = slices.Insert(t.slices[a.ID], i, sliceRow{a.Part, r})
		return
	}
	if t.used++; t.used*10 > len(t.rows)*9 {
		t.Resize(t.used, memory)
	}
	t.insert(r)
}

func (t *Table) insert(r Row) {
	i := t.home(r.Key)
	for t.rows[i].Key != 0 {
		i = t.after(i)
	}
	t.rows[i] = r
}

// Resize leaves n rows four fifths of the table.
func (t *Table) Resize(n int, memory *arena.Arena) {
	old, oldBuffer := t.rows, t.buffer
	defer oldBuffer.Release()
	if t.rows, t.buffer = nil, nil; n == 0 {
		return
	}
	size := (n*5/4 + 4) &^ 3
	t.buffer = memory.Alloc(size * RowBytes)
	t.rows = unsafe.Slice((*Row)(unsafe.Pointer(unsafe.SliceData(t.buffer.Bytes()))), size)
	clear(t.rows)
	for _, r := range old {
		if r.Key != 0 {
			t.insert(r)
		}
	}
}

// Remove needs the row to be present.
func (t *Table) Remove(a Address, p disk.Place, memory *arena.Arena) {
	if a.Slice {
		i, _ := t.findSlice(a)
		if t.slices[a.ID] = slices.Delete(t.slices[a.ID], i, i+1); len(t.slices[a.ID]) == 0 {
			delete(t.slices, a.ID)
		}
		return
	}
	gap := t.home(a.ID << ShardBits)
	for !t.rows[gap].isOf(a.ID) || t.rows[gap].Place() != p {
		gap = t.after(gap)
	}
	// A later row moves into the gap unless its home lies between them.
	for i := t.after(gap); t.rows[i].Key != 0; i = t.after(i) {
		if home := t.home(t.rows[i].Key); gap < i && (home <= gap || home > i) || i < home && home <= gap {
			t.rows[gap], gap = t.rows[i], i
		}
	}
	t.rows[gap] = Row{}
	if t.used--; t.used == 0 || t.used*2+8 < len(t.rows) {
		t.Resize(t.used, memory)
	}
}

// All yields every row of a shard's table. They may be changed, but none added or removed meanwhile.
func (t *Table) All(shard int) iter.Seq2[Address, *Row] {
	return func(yield func(Address, *Row) bool) {
		for i := range t.rows {
			if r := &t.rows[i]; r.Key != 0 && !yield(Address{ID: r.ID(shard)}, r) {
				return
			}
		}
		for id, rows := range t.slices {
			for i := range rows {
				if !yield(Address{id, rows[i].part, true}, &rows[i].Row) {
					return
				}
			}
		}
	}
}

// Slice returns the row of a slice, if there is one.
func (t *Table) Slice(a Address) (Row, bool) {
	if i, found := t.findSlice(a); found {
		return t.slices[a.ID][i].Row, true
	}
	return Row{}, false
}

// Slices yields the rows of an ID's slices.
func (t *Table) Slices(id uint64) iter.Seq2[Address, Row] {
	return func(yield func(Address, Row) bool) {
		for _, r := range t.slices[id] {
			if !yield(Address{id, r.part, true}, r.Row) {
				return
			}
		}
	}
}

// Clear removes every row, and frees their memory.
func (t *Table) Clear() {
	t.buffer.Release()
	*t = Table{}
}
