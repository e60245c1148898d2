package edge

import (
	"net/http"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/cached"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/pages"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/store"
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
// coding. It counts the hit. For one in the store it takes no lock that other names share, and allocates nothing.
// A pulled one comes with a loan. The steps never return that, since a body may outlast their request.
func (e *Edge) takeHit(q *request.Request, r *request.Result) (*store.Entry, pages.Loan) {
	entry, absent := e.findHit(q)
	if entry != nil {
		e.countHit(q, r, entry)
	} else if absent && !q.FromPeer {
		return e.pages.TakePulled(q, r)
	}
	return entry, nil
}

// findHit is takeHit for the store alone, and counts nothing. Absent says that a pulled copy might do.
func (e *Edge) findHit(q *request.Request) (_ *store.Entry, absent bool) {
	if q.Ranged || httpcache.IsConditional(q.Fields) {
		return nil, false
	}
	var room [usualVariants]*store.Entry
	entry := q.Choose(e.store, e.store.Variants(q.Name, room[:0]))
	if entry == nil || cached.Has(entry, cached.Sliced) || q.WantedCoding(entry) != cached.Coding(entry) || !q.Servable(e.store, entry) ||
		q.OwnsRedirect(int(entry.Status)) {
		return nil, entry == nil
	}
	return entry, false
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
		e.renewals.FirstHit(q, entry)
	}
	ttl := cached.State(e.store, entry, q.Now).TTL
	r.Cache = httpcache.Status{Hit: true, TTL: ttl, HasTTL: true, Detail: r.Cache.Detail}
	if r.Outcome = request.Hit; ttl <= 0 {
		r.Outcome = request.Stale
	}
}

// findStored starts a round: it sets t.entry to the stored response, and says what may be done with that.
func (t *attempt) findStored() httpcache.Use {
	t.leaveFlight()
	t.Now, t.Cache = store.Now(), httpcache.Status{}
	e := t.edge
	variants := e.store.Variants(t.Name, nil)
	if t.entry = t.Choose(e.store, variants); t.entry == nil || t.WantedCoding(t.entry) != cached.Coding(t.entry) {
		inMemory := t.entry != nil
		variants = e.store.LoadVariants(t.Name, nil)
		if t.entry = t.Choose(e.store, variants); t.entry != nil && !inMemory && e.cfg.DataDir != "" {
			t.Cache.Detail = "disk"
		}
	}
	if t.entry == nil {
		t.noteMiss(variants)
		return httpcache.Validate
	}
	_, selector := cached.SplitVariant(t.entry.Variant)
	t.varyNames = selector.Names()
	state := cached.State(e.store, t.entry, t.Now)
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
		if partition, selector := cached.SplitVariant(other.Variant); partition == t.Partition && t.edge.store.Standing(other) != store.Purged {
			t.Cache.Forward, t.varyNames = httpcache.ForwardVaryMiss, selector.Names()
			return
		}
	}
}
