package sim

import "github.com/covey-cdn/covey/internal/worth"

// These follow the edge's store.
const (
	// recordOverhead is about what a record takes besides its body.
	recordOverhead = 500
	// segments is how many a disk is cut into. One is kept free.
	segments = 128
	// ageParts is the number of steps in one round of ageing.
	ageParts = 256
	// The history is made when so many segments are full, and is roomy up to a share of memory.
	historyFrom, historyShare = segments * 7 / 8, 64
	// readPrice is what a read costs, as a share of a miss, if a hop has no price to go by.
	readPrice = 0.05
)

// disk is an edge's disk without the bytes: a queue of segments, of which package worth decides the contents.
type disk struct {
	capacity, memory int64
	scale            *worth.Scale

	// rows are kept in the parts in which they age.
	rows    [ageParts]map[uint64]*row
	objects int
	// full are the closed segments, oldest first, and used counts the open one too.
	full []segment
	open segment
	used int64

	history   worth.History
	histogram worth.Histogram
	// bar is 0 until the first segment is reclaimed.
	bar        worth.Rank
	wrapped    bool
	aged, part int

	// written is the bytes appended, and dropped the objects lost, since the caller reset them.
	written int64
	dropped []int32
}

type row struct {
	id      uint64
	size    int64
	object  int32
	count   worth.Count
	class   worth.Class
	removed bool
}

// A segment ends with the record that fills it, so its size varies.
type segment struct {
	rows []*row
	size int64
}

func newDisk(capacity, memory int64, scale *worth.Scale) *disk {
	return &disk{capacity: capacity, memory: memory, scale: scale}
}

func (d *disk) row(id uint64) *row { return d.rows[id%ageParts][id] }

func (d *disk) rank(r *row) worth.Rank { return d.scale.Rank(r.count, r.class) }

// requested counts a request, wherever it is answered.
func (d *disk) requested(id uint64) {
	if r := d.row(id); r != nil {
		d.recount(r, r.count.Requested())
	} else {
		d.history.Set(id, d.history.Count(id).Requested())
	}
	for d.aged += ageParts; d.aged >= worth.AgeEvery*max(d.objects, segments); {
		d.aged -= worth.AgeEvery * max(d.objects, segments)
		d.age()
	}
}

func (d *disk) recount(r *row, count worth.Count) {
	d.histogram.Add(d.rank(r), r.class, -1)
	r.count = count
	d.histogram.Add(d.rank(r), r.class, +1)
}

func (d *disk) age() {
	for _, r := range d.rows[d.part] {
		d.recount(r, r.count.Aged())
	}
	d.history.Age(d.part, ageParts)
	d.part = (d.part + 1) % ageParts
	if d.wrapped {
		d.bar = d.histogram.Bar(d.capacity)
	}
}

// offer writes an object that is not on the disk, if it is above the bar.
func (d *disk) offer(object int32, id uint64, size int64) {
	size += recordOverhead
	count, class := max(d.history.Count(id), worth.Count(0).Requested()), worth.ClassOf(size)
	if size > d.capacity/4 || d.scale.Rank(count, class) <= d.bar {
		return
	}
	for d.used+size > d.capacity-d.capacity/segments && len(d.full) > 0 {
		d.reclaim()
	}
	r := &row{id: id, size: size, object: object, count: count, class: class}
	if d.rows[id%ageParts] == nil {
		d.rows[id%ageParts] = map[uint64]*row{}
	}
	d.rows[id%ageParts][id] = r
	d.objects++
	d.histogram.Add(d.rank(r), class, +1)
	d.history.Set(id, 0)
	d.append(r)
	if size := worth.HistorySize(int64(d.objects), d.memory/historyShare); size > 2*len(d.history) && d.used >= d.capacity/segments*historyFrom {
		d.history = make(worth.History, size)
	}
}

func (d *disk) append(r *row) {
	d.open.rows = append(d.open.rows, r)
	d.open.size += r.size
	d.used += r.size
	d.written += r.size
	if d.open.size >= d.capacity/segments {
		d.full, d.open = append(d.full, d.open), segment{}
	}
}

func (d *disk) reclaim() {
	d.wrapped, d.bar = true, d.histogram.Bar(d.capacity)
	worthy := func(r *row) bool { return !r.removed && d.rank(r) > d.bar }
	i := worth.Reclaim(len(d.full), func(i int) float64 {
		var size int64
		for _, r := range d.full[i].rows {
			if worthy(r) {
				size += r.size
			}
		}
		return float64(size) / float64(d.full[i].size)
	})
	victim := d.full[i]
	d.full = append(d.full[i+1:], d.full[:i]...)
	d.used -= victim.size
	room := int64(worth.MaxRewritten * float64(victim.size))
	for _, r := range victim.rows {
		if worthy(r) && r.size <= room {
			room -= r.size
			d.append(r)
		} else if !r.removed {
			d.remove(r.id)
			d.dropped = append(d.dropped, r.object)
		}
	}
}

// remove forgets an object, if it is there. Its record keeps its room until its segment is reclaimed.
func (d *disk) remove(id uint64) {
	if r := d.row(id); r != nil {
		r.removed = true
		delete(d.rows[id%ageParts], id)
		d.objects--
		d.histogram.Add(d.rank(r), r.class, -1)
		d.history.Set(id, r.count)
	}
}
