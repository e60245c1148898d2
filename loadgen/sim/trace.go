package sim

import (
	"sync"
	"time"

	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// viewInterval is the simulated time between drawn views.
const viewInterval = 10 * time.Millisecond

// Trace is a sequence of page views. Any number of runs may share one.
type Trace struct {
	// set is what cache shares refer to.
	set *pageset.Set
	// drawn says that the views come from the set's pages by Zipf's law.
	drawn bool
	theta float64

	objects []*pageset.Object
	index   map[uint64]int32
	views   []view
	// listed are the pages that are known before the first view.
	listed []*visit

	nextUseOnce sync.Once
	nextUse     []int64
}

type view struct {
	*visit
	at time.Duration
}

// visit is what a view asks for.
type visit struct {
	page, site uint64
	objects    []int32
	ids        []uint64
}

// Draw returns views of a set's pages, drawn by Zipf's law in the set's order.
// A live load with the same arguments makes the same views.
func Draw(set *pageset.Set, views int, theta float64, seed uint64) *Trace {
	return DrawSwitching(set, set, views, views, theta, seed)
}

// DrawSwitching is Draw for traffic that changes: the first switchAt views are
// of one set, and the rest are those that Draw would make of the other.
func DrawSwitching(first, then *pageset.Set, switchAt, views int, theta float64, seed uint64) *Trace {
	t := &Trace{set: first, drawn: true, theta: theta, index: make(map[uint64]int32, len(first.Objects))}
	t.views = make([]view, 0, views)
	t.listed = t.draw(first, min(switchAt, views), seed)
	if views > switchAt {
		t.draw(then, views, seed)
	}
	return t
}

// draw extends the trace to this many views, and returns the set's pages.
func (t *Trace) draw(set *pageset.Set, views int, seed uint64) []*visit {
	if len(set.Pages) == 0 {
		return nil
	}
	objects := t.intern(set)
	pages := make([]*visit, len(set.Pages))
	for i, page := range set.Pages {
		pages[i] = t.newVisit(page.ID, placement.Site(page.Name), page.Objects, objects)
	}
	zipf := pageset.NewZipf(len(pages), t.theta, seed)
	for i := range views {
		if page := pages[zipf.Next()]; i >= len(t.views) {
			t.views = append(t.views, view{page, time.Duration(i+1) * viewInterval})
		}
	}
	return pages
}

// intern returns the trace's index for each object of a set.
func (t *Trace) intern(set *pageset.Set) []int32 {
	indexes := make([]int32, len(set.Objects))
	for i := range set.Objects {
		o := &set.Objects[i]
		index, known := t.index[o.ID]
		if !known {
			index = int32(len(t.objects))
			t.index[o.ID] = index
			t.objects = append(t.objects, o)
		}
		indexes[i] = index
	}
	return indexes
}

func (t *Trace) newVisit(page, site uint64, objects, interned []int32) *visit {
	v := &visit{page: page, site: site, objects: make([]int32, len(objects)), ids: make([]uint64, len(objects))}
	for i, o := range objects {
		v.objects[i] = interned[o]
		v.ids[i] = t.objects[interned[o]].ID
	}
	return v
}

// future returns, for each request in turn, the position of the next one for
// the same object, counting from 1, or 0. Only offline evictions are shown it.
func (t *Trace) future() []int64 {
	t.nextUseOnce.Do(func() {
		last := make([]int64, len(t.objects))
		for _, v := range t.views {
			for _, o := range v.objects {
				t.nextUse = append(t.nextUse, 0)
				if last[o] != 0 {
					t.nextUse[last[o]-1] = int64(len(t.nextUse))
				}
				last[o] = int64(len(t.nextUse))
			}
		}
	})
	return t.nextUse
}
