package cluster

import (
	"iter"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

// A write reaches this region's edges before it is in the log, and so before any position tells a shield of it. They
// pass over its record, so they must not take the old body from a shield meanwhile. Each edge therefore remembers what
// was written lately. The coordinator sends it marks, which it echoes once its own earlier writes are logged, and tells
// it up to when all edges have done so.

// recentWrites is nil without regions.
type recentWrites struct {
	// byScope has the last time that something may have been written under the scopes and tags that fall to each cell,
	// and anywhere that of a purge of any other kind, such as one that a full backlog has widened.
	byScope  [1 << 14]atomic.Int64
	anywhere atomic.Int64
	// logged is a time up to which the log has all writes of this region.
	logged atomic.Int64

	mu sync.Mutex
	// unsettled counts, by when they began, this edge's writes that are in neither the backlog nor the log.
	unsettled map[store.Time]int
}

func (w *recentWrites) size() int64 {
	if w == nil {
		return 0
	}
	return 8 * int64(len(w.byScope))
}

func raise(cell *atomic.Int64, t store.Time) {
	for old := cell.Load(); old < int64(t) && !cell.CompareAndSwap(old, int64(t)); {
		old = cell.Load()
	}
}

func (w *recentWrites) cell(scope uint64) *atomic.Int64 {
	return &w.byScope[scope%uint64(len(w.byScope))]
}

// note comes before the purges are applied.
func (w *recentWrites) note(purges []*api.Purge) {
	if w == nil {
		return
	}
	for _, p := range purges {
		switch tags := p.Filter.GetTags(); {
		case p.Kind == api.PurgeKind_PURGE_KIND_NAME:
			w.noteScope(store.NormalID(string(p.Value)))
		case len(p.NameIds) > 0:
			for _, id := range p.NameIds {
				w.noteScope(id)
			}
		case p.Kind == api.PurgeKind_PURGE_KIND_TAG:
			w.noteTags(p.Value)
		case len(tags) > 0:
			w.noteTags(tags...)
		default:
			raise(&w.anywhere, store.Now())
		}
	}
}

func (w *recentWrites) noteTags(tags ...[]byte) {
	for _, tag := range tags {
		for scope := range scopesOfTag(string(tag)) {
			w.noteScope(scope)
		}
	}
}

// scopesOfTag yields a scope for the whole tag and for each of its words, since a purge may match it by either.
func scopesOfTag(tag string) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		if !yield(placement.ID(tag)) {
			return
		}
		for word := range strings.FieldsFuncSeq(tag, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' }) {
			if !yield(placement.ID(word)) {
				return
			}
		}
	}
}

// taggedSince reports whether a write may have purged one of the tags after t.
func (w *recentWrites) taggedSince(tags store.Tags, t store.Time) bool {
	for tag := range tags.All() {
		for scope := range scopesOfTag(tag) {
			if w.cell(scope).Load() > int64(t) {
				return true
			}
		}
	}
	return false
}

func (w *recentWrites) noteScope(scope uint64) {
	if w != nil {
		raise(w.cell(scope), store.Now())
	}
}

// since reports whether a name may have been written after t.
func (w *recentWrites) since(s scopes, t store.Time) bool {
	return w.anywhere.Load() > int64(t) || slices.ContainsFunc(s[:], func(scope uint64) bool { return scope != 0 && w.cell(scope).Load() > int64(t) })
}

// begin returns what to call once the write is in the backlog or the log.
func (w *recentWrites) begin() (settled func()) {
	if w == nil {
		return func() {}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	began := store.Now()
	w.unsettled[began]++
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.unsettled[began]--; w.unsettled[began] == 0 {
			delete(w.unsettled, began)
		}
	}
}

func (w *recentWrites) settledUpTo(t store.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for began := range w.unsettled {
		if began <= t {
			return false
		}
	}
	return true
}

// A mark is a reading of the coordinator's clock that waits to be echoed.
type mark struct {
	value   int64
	arrived store.Time
	// settled is when all writes that began before it arrived were first seen to be in the backlog or the log.
	settled time.Time
}

// hasLogged reports whether the log has every write that began before a mark arrived.
func (v *Invalidator) hasLogged(m *mark) bool {
	if m.settled.IsZero() {
		if !v.recent.settledUpTo(m.arrived) {
			return false
		}
		m.settled = time.Now()
	}
	return v.backlog.loggedUpTo(m.settled)
}
