package edge

import (
	"net/http"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/routes"
)

// identify works out what a request is for, or why it is refused. Every request comes through it before the cache
// is consulted: in admit, on the fast hit path, and when no client has sent it.
func (e *Edge) identify(q *request.Request) *failure {
	switch {
	case q.Method == http.MethodConnect:
		return errConnect
	case len(q.Target) > e.cfg.MaxURLLength:
		return errURLTooLong
	case !request.ValidTarget(q.Method, q.Target), !httpguts.ValidHostHeader(q.Host):
		return errBadTarget
	case httpcache.HasLooped(httpcache.Value(q.Fields, "Cdn-Loop"), e.pseudonym):
		return errLoop
	case !q.Identify():
		return errUnknownHost
	}
	if q.Verdict.Action == routes.Pass {
		e.pages.Attribute(q)
	}
	return nil
}

// usualVariants is how many responses of one name can be looked through without allocating.
const usualVariants = 8

// takeHit returns the entry that answers an identified request just as it is: fresh, whole and in the right
// coding. It counts the hit, and never waits for a device. For one in memory it takes no lock that other names share,
// and allocates nothing. The caller must release the entry.
func (e *Edge) takeHit(q *request.Request, r *request.Result) *store.Entry {
	entry, absent := e.findHit(q)
	if absent && !q.FromPeer {
		if pulled := e.pages.TakePulled(q, r); pulled != nil {
			return pulled
		}
	}
	if absent && e.hasDisk {
		variants := e.store.VariantsAtHand(q.Name, make(store.Held, 0, usualVariants))
		defer variants.Release()
		if entry = e.plainHit(q, q.Choose(e.store, variants)); entry != nil {
			r.Cache.Detail = "disk"
		}
	}
	if entry != nil {
		e.countHit(q, r, entry)
	}
	return entry
}

// findHit is takeHit for memory alone, and counts nothing. Absent says that a copy from elsewhere might do.
func (e *Edge) findHit(q *request.Request) (_ *store.Entry, absent bool) {
	if q.Ranged || httpcache.IsConditional(q.Fields) {
		return nil, false
	}
	var room [usualVariants]*store.Entry
	entry := q.Choose(e.store, e.store.Variants(q.Name, room[:0]))
	return e.plainHit(q, entry), entry == nil
}

// plainHit returns the entry, retained, if it can be sent as it is.
func (e *Edge) plainHit(q *request.Request, entry *store.Entry) *store.Entry {
	if entry == nil || entry.Has(store.Sliced) || entry.Streamed() || q.WantedCoding(entry) != entry.Coding() ||
		!q.Servable(e.store, entry) || q.OwnsRedirect(int(entry.Status)) || !entry.Retain() {
		return nil
	}
	return entry
}

// countHit records that a stored entry answers a request.
func (e *Edge) countHit(q *request.Request, r *request.Result, entry *store.Entry) {
	if e.pages.ClaimPrefetch(q.ID) {
		e.pages.PrefetchUsed()
		r.Outcome, r.Cache = request.Miss, pages.Prefetched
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

// findStored starts a round: it sets t.entry to the stored response, and says what may be done with that.
func (t *attempt) findStored() httpcache.Use {
	t.leaveFlight()
	t.held.Release()
	t.Now, t.Cache = store.Now(), httpcache.Status{}
	e := t.edge
	variants := e.store.Variants(t.Name, nil)
	if t.entry = t.Choose(e.store, variants); t.entry == nil || t.WantedCoding(t.entry) != t.entry.Coding() || !t.held.Add(t.entry) {
		inMemory := t.entry != nil
		t.held = e.store.LoadVariants(t.Name)
		variants = t.held
		if t.entry = t.Choose(e.store, variants); t.entry != nil && !inMemory && e.hasDisk {
			t.Cache.Detail = "disk"
		}
	}
	if t.entry == nil {
		t.noteMiss(variants)
		return httpcache.Validate
	}
	_, selector := store.SplitVariant(t.entry.Variant)
	t.varyNames = selector.Names()
	state := e.store.State(t.entry, t.Now)
	use := state.Use(t.Demands)
	if use == httpcache.ServeAndValidate && t.entry.Spare() && !t.FromPeer && !t.located {
		use = httpcache.Validate // Its holder asks the origin for all.
	}
	if use == httpcache.Validate {
		t.Cache = httpcache.Status{Forward: httpcache.ForwardStale}
		if state.TTL > 0 {
			t.Cache.Forward = httpcache.ForwardRequest
		}
	}
	return use
}

// noteMiss tells a miss of the name from a miss of the variant, and learns what the name varies on.
func (t *attempt) noteMiss(variants []*store.Entry) {
	t.Cache.Forward = httpcache.ForwardURIMiss
	for _, other := range variants {
		if partition, selector := store.SplitVariant(other.Variant); partition == t.Partition && t.edge.store.Standing(other) != store.Purged {
			t.Cache.Forward, t.varyNames = httpcache.ForwardVaryMiss, selector.Names()
			return
		}
	}
}
