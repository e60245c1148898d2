package top

import (
	"hash/maphash"
	"slices"
)

// table counts the heaviest keys of the window in a fixed number of rows. It is a Misra-Gries summary for all columns
// at once: when it is full, every row's credit is lowered by the same amount, and the rows with none left go. So in a
// table of n rows, a key with more than keptShare/n of any column stays, however many others pass through.
type table struct {
	rows  []row
	index map[uint64]int32
	// lossyUntil is the first step whose window has lost no row.
	lossyUntil int64
	credits    []int64 // room for prune
}

// Each column may keep one in keptShare of a full table's rows.
const keptShare = 8

type row struct {
	id     uint64
	site   *Site
	recent recent
	credit Counts
	// partialUntil is the first step whose window has all that was counted under the key.
	partialUntil int64

	keySize, size uint8
	text          [maxURL + maxClient]byte // the key, and then the detail
}

func (r *row) key() string    { return view(r.text[:r.keySize]) }
func (r *row) detail() string { return view(r.text[r.keySize:r.size]) }

func newTable(rows int) *table {
	return &table{rows: make([]row, 0, rows), index: make(map[uint64]int32, rows), credits: make([]int64, 0, rows)}
}

var seed = maphash.MakeSeed()

func (t *table) add(now int64, site *Site, key, detail string, c *Counts) {
	const odd = 0x9e3779b97f4a7c15
	id := (maphash.Comparable(seed, site)*odd+maphash.String(seed, key))*odd + maphash.String(seed, detail)
	at, found := t.index[id]
	if !found {
		if len(t.rows) == cap(t.rows) {
			t.prune(now)
		}
		at, t.rows = int32(len(t.rows)), append(t.rows, row{id: id, site: site, partialUntil: t.lossyUntil})
		r := &t.rows[at]
		r.keySize = uint8(copy(r.text[:maxURL], key))
		r.size, t.index[id] = r.keySize+uint8(copy(r.text[r.keySize:], detail)), at
	}
	t.rows[at].recent[now%steps].add(c, 1)
	t.rows[at].credit.add(c, 1)
}

func (t *table) prune(now int64) {
	var lowering Counts
	for column := range columns {
		credits := t.credits[:0]
		for i := range t.rows {
			if credit := t.rows[i].credit[column]; credit > 0 {
				credits = append(credits, credit)
			}
		}
		if beyond := len(credits) - cap(t.rows)/keptShare; beyond > 0 {
			slices.Sort(credits)
			lowering[column] = credits[beyond-1]
		}
	}
	t.keep(func(r *row) bool {
		for column, by := range lowering {
			r.credit[column] = max(r.credit[column]-by, 0)
		}
		return r.credit != Counts{}
	})
	t.lossyUntil = now + steps
}

// begin forgets the step that a new one takes the place of, and with it the credit that was earned then.
func (t *table) begin(now int64) {
	t.keep(func(r *row) bool {
		r.recent[now%steps] = Counts{}
		left := r.recent.sum()
		for column, n := range left {
			r.credit[column] = min(r.credit[column], n)
		}
		return left != Counts{}
	})
}

func (t *table) keep(wanted func(*row) bool) {
	clear(t.index)
	kept := 0
	for i := range t.rows {
		if r := &t.rows[i]; wanted(r) {
			if t.index[r.id] = int32(kept); kept != i {
				t.rows[kept] = *r
			}
			kept++
		}
	}
	t.rows = t.rows[:kept]
}
