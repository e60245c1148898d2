package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/feature/pages/pull"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/routes"
)

// A plain hit is a request that an entry answers just as it is: fresh, whole and in the right coding. Whoever asks
// (a connection's loop, the dispatch step, or a page for its fragments), mayHit and findHit decide and count nothing.
// Only when the whole response is at hand are rate limits spent, and countHit called.

// usualVariants is how many responses of one name can be looked through without allocating.
const usualVariants = 8

// mayHit reports whether a request would get through admit, guard and dispatch to the cache, rate limits aside.
func (e *Edge) mayHit(q *request.Request) bool {
	// A navigation is rare, and may set more in motion than a response. Nothing is stored under the plans' path. Another
	// region's request may have to wait for a purge.
	return !q.ForRegion() && e.identify(q) == nil && q.Verdict.Action == routes.Pass && q.Bypass() == "" && !q.Navigation &&
		(len(q.Site.PurgeFrom) == 0 || !resemblesPurge(q))
}

// findHit returns a plain hit from memory, retained. Absent says that a copy from elsewhere might do. It takes no lock
// that other names share, and allocates nothing.
func (e *Edge) findHit(q *request.Request) (_ *store.Entry, absent bool) {
	if q.Ranged || httpcache.IsConditional(q.Fields) {
		return nil, false
	}
	var room [usualVariants]*store.Entry
	entry := q.Choose(e.store, e.store.Variants(q.Name, room[:0]))
	return q.PlainHit(e.store, entry), entry == nil
}

// takeHit finds a plain hit and commits to it, without waiting for a device. With assemble, a shell is a hit only
// together with its page. The caller must release both.
func (e *Edge) takeHit(q *request.Request, r *request.Result, assemble bool) (entry *store.Entry, page *esi.Page) {
	entry, absent := e.findHit(q)
	absent = absent && !assemble // Only an entry in memory has been parsed.
	// To find a pulled copy is to take it, so no rate limit may be left that could refuse it.
	if absent && !q.FromPeer && !q.Verdict.Unspent() {
		if pulled := e.pages.Pull.Take(q, r); pulled != nil {
			return pulled, nil
		}
	}
	if absent && e.hasDisk {
		variants := e.store.VariantsAtHand(q.Name, make(store.Held, 0, usualVariants))
		defer variants.Release()
		entry = q.PlainHit(e.store, q.Choose(e.store, variants))
	}
	taken := entry != nil
	if taken && assemble && esi.MayBeShell(q, &entry.Head) {
		page, taken = e.esi.TakePage(q, entry)
	}
	if !taken || !q.Admit() {
		entry.Release()
		return nil, nil
	}
	if absent {
		r.Cache.Detail = "disk"
	}
	e.countHit(q, r, entry)
	return entry, page
}

// countHit records that a stored entry answers a request.
func (e *Edge) countHit(q *request.Request, r *request.Result, entry *store.Entry) {
	if e.pages.Pull.ClaimPrefetch(q.ID) {
		e.pages.Pull.PrefetchUsed()
		r.Outcome, r.Cache = request.Miss, pull.Prefetched
		return
	}
	e.store.Touch(entry, q.Page)
	e.pages.Hit(q, entry)
	if !e.spares.Hit(q, r, entry) && entry.FirstHit() {
		e.refreshes.FirstHit(q, entry)
	}
	ttl := e.store.State(entry, q.Now).TTL
	r.Cache = httpcache.Status{Hit: true, TTL: ttl, HasTTL: true, Detail: r.Cache.Detail}
	if r.Outcome = request.Hit; ttl <= 0 {
		r.Outcome = request.Stale
	}
}

// loopExchange is a request on a connection's own loop. One serves all of a connection's, so they need not allocate.
type loopExchange struct {
	request.Request
	request.Result
}

// hitHook answers plain hits for the public listeners, or for the peer port, without an http.Request.
func (e *Edge) hitHook(from sender) fastpath.Func {
	return func(in *fastpath.Request, w *fastpath.Response) bool {
		x, ok := w.State.(*loopExchange)
		if !ok {
			x = new(loopExchange)
			w.State = x
		}
		q, now := &x.Request, store.Now()
		*q = request.Request{
			Settings: e.settings.Load(), Method: in.Method, Host: in.Authority, Target: in.Path, Protocol: in.Protocol,
			Fields: in, FromPeer: from == fromPeer, Began: now, Now: now,
		}
		x.Result = request.Result{}
		q.FindSender(in.RemoteAddr, in.TLS)
		return e.mayHit(q) && x.answer(e, w)
	}
}

func (x *loopExchange) answer(e *Edge, w *fastpath.Response) bool {
	q, r := &x.Request, &x.Result
	entry, page := e.takeHit(q, r, q.Site.ESI && !q.FromPeer)
	if entry == nil {
		return false
	}
	w.Status, w.Body, w.Owner = int(entry.Status), entry.Body, entry
	for name, value := range entry.Head.Lines() {
		w.Add(name, value)
	}
	describeStored(w, q, r, entry)
	if page != nil {
		defer entry.Release()
		w.Body, w.Owner = page.Body, page
		page.Describe(w)
	}
	if q.Method == http.MethodHead {
		w.Body = nil
	}
	e.finishHeader(w, q, r)
	if r.Status, r.Sent = w.Status, int64(len(w.Body)); e.accessLog != nil || e.tail.Watched() {
		r.ContentType = httpcache.Value(entry.Head, "Content-Type")
	}
	e.observer.observe(q, r)
	return true
}
