package sim

import (
	"slices"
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

	objects []object
	index   map[uint64]int32
	steps   []step
	views   int
	// listed are the pages that are known before the first view.
	listed []*visit

	nextUseOnce sync.Once
	nextUse     []int64
}

// object is what a run needs of a pageset.Object, packed for the CPU's cache.
type object struct {
	id          uint64
	size        int64
	ms          float64
	uncacheable bool
}

// A step is a whole drawn view, or one request of a logged one.
type step struct {
	*visit
	at   time.Duration
	view int32
	// last marks the step that ends its view.
	last bool
}

// visit is what a step asks for.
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
	t.steps = make([]step, 0, max(views, 0))
	t.listed = t.pagesOf(first)
	t.draw(t.listed, min(switchAt, views), seed)
	if views > switchAt {
		t.draw(t.pagesOf(then), views, seed)
	}
	return t
}

// FromLog returns the requests of a log, in its order and at its times. They are
// placed one by one, as the cluster would have met them.
func FromLog(log *pageset.Log) *Trace {
	t := &Trace{set: log.Set, views: log.Views, index: make(map[uint64]int32, len(log.Set.Objects))}
	objects := t.intern(log.Set)
	visits := map[[2]int32]*visit{}
	ended := make([]bool, log.Views)
	t.steps = make([]step, len(log.Requests))
	for i, r := range slices.Backward(log.Requests) {
		v := visits[[2]int32{r.Page, r.Object}]
		if v == nil {
			page, name := uint64(0), log.Set.Objects[r.Object].Name
			if r.Page >= 0 {
				page, name = log.Set.Pages[r.Page].ID, log.Set.Pages[r.Page].Name
			}
			v = t.newVisit(page, placement.Site(name), []int32{r.Object}, objects)
			visits[[2]int32{r.Page, r.Object}] = v
		}
		t.steps[i] = step{visit: v, at: r.Time, view: r.View, last: !ended[r.View]}
		ended[r.View] = true
	}
	return t
}

// Views returns the number of page views.
func (t *Trace) Views() int { return t.views }

// Redraw returns what Draw would for the same set and number of views, sharing
// the tables of t, which must have come from Draw.
func (t *Trace) Redraw(theta float64, seed uint64) *Trace {
	other := &Trace{set: t.set, drawn: true, theta: theta, objects: t.objects, index: t.index, listed: t.listed}
	other.draw(t.listed, t.views, seed)
	return other
}

// draw extends the trace to this many views.
func (t *Trace) draw(pages []*visit, views int, seed uint64) {
	if len(pages) == 0 {
		return
	}
	zipf := pageset.NewZipf(len(pages), t.theta, seed)
	for i := range views {
		if page := pages[zipf.Next()]; i >= len(t.steps) {
			t.steps = append(t.steps, step{visit: page, at: time.Duration(i+1) * viewInterval, view: int32(i), last: true})
		}
	}
	t.views = len(t.steps)
}

func (t *Trace) pagesOf(set *pageset.Set) []*visit {
	objects := t.intern(set)
	pages := make([]*visit, len(set.Pages))
	for i, page := range set.Pages {
		pages[i] = t.newVisit(page.ID, placement.Site(page.Name), page.Objects, objects)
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
			t.objects = append(t.objects, object{id: o.ID, size: o.Size, ms: o.MS, uncacheable: o.Uncacheable})
		}
		indexes[i] = index
	}
	return indexes
}

func (t *Trace) newVisit(page, site uint64, objects, interned []int32) *visit {
	v := &visit{page: page, site: site, objects: make([]int32, len(objects)), ids: make([]uint64, len(objects))}
	for i, o := range objects {
		v.objects[i] = interned[o]
		v.ids[i] = t.objects[interned[o]].id
	}
	return v
}

// future returns, for each request in turn, the position of the next one for
// the same object, counting from 1, or 0. Only offline evictions are shown it.
func (t *Trace) future() []int64 {
	t.nextUseOnce.Do(func() {
		last := make([]int64, len(t.objects))
		for _, v := range t.steps {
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
