package edge

import (
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// usualVariants is how many responses of one name can be looked through without allocating.
const usualVariants = 8

// takeHit returns the entry that answers an identified request just as it is: fresh, whole and in the right
// coding. It counts the hit. For one in the store it takes no lock that other names share, and allocates nothing.
func (e *Edge) takeHit(q *request, r *result) (*store.Entry, bool) {
	if q.ranged || httpcache.IsConditional(q.fields) {
		return nil, false
	}
	var room [usualVariants]*store.Entry
	entry := e.choose(q, e.store.Variants(q.name, room[:0]))
	if entry == nil && !q.fromPeer {
		pulled, holder := e.pulledCopy(q)
		if pulled != nil {
			e.countPulled(q, r, pulled, holder)
		}
		return pulled, pulled != nil
	}
	if entry == nil || has(entry, flagSliced) || q.wantedCoding(entry) != codingOf(entry) {
		return nil, false
	}
	if !e.servable(q, entry) {
		return nil, false
	}
	e.countHit(q, r, entry)
	return entry, true
}

// servable reports whether an entry is fresh, and as fresh as the request demands.
func (e *Edge) servable(q *request, entry *store.Entry) bool {
	state := e.stateOf(entry, q.now)
	return state.TTL > 0 && state.Use(q.demands) == httpcache.Serve
}

// countHit records that a stored entry answers a request.
func (e *Edge) countHit(q *request, r *result, entry *store.Entry) {
	if e.pages.prefetches.claim(q.id) {
		e.pages.prefetches.countUse(r)
		return
	}
	e.store.Touch(entry, q.page)
	e.learnFromHit(q, entry)
	if entry.Spare() && q.fromPeer {
		e.store.Promote(entry.ID())
	}
	if entry.Spare() {
		r.cache.Detail = "spare"
		e.copies.hits.Inc()
	} else if entry.FirstHit() {
		e.firstHit(q, entry)
	}
	ttl := e.stateOf(entry, q.now).TTL
	r.cache = httpcache.Status{Hit: true, TTL: ttl, HasTTL: true, Detail: r.cache.Detail}
	if r.outcome = outcomeHit; ttl <= 0 {
		r.outcome = outcomeStale
	}
}

// choose returns the best of a name's responses for a request, or nil if none matches.
func (e *Edge) choose(q *request, variants []*store.Entry) (best *store.Entry) {
	for _, entry := range variants {
		if (best == nil || q.prefers(entry, best)) && q.matches(entry) && e.store.Standing(entry) != store.Purged {
			best = entry
		}
	}
	return best
}

// matches reports whether an entry of the request's name is an answer to it, freshness aside.
func (q *request) matches(entry *store.Entry) bool {
	partition, selector := splitVariant(entry.Variant)
	switch {
	case partition != q.partition:
		return false
	case q.accepted[codingOf(entry)] == 0 && !has(entry, flagRecodable|flagUnasked):
		return false
	case !has(entry, flagPublic) && httpcache.Has(q.fields, "Authorization"):
		// The origin may well have more to say to this user than it had to an anonymous one.
		return false
	}
	return selector == "" || selector.Matches(q.selecting())
}

// prefers takes the more recent response (RFC 9111 §4), and among codings of one response the client's favourite.
func (q *request) prefers(a, b *store.Entry) bool {
	fetchedApart := !has(a, flagRecodable) && !has(b, flagRecodable) && areSiblings(a, b)
	if a.FetchBegan != b.FetchBegan && !fetchedApart {
		return a.FetchBegan > b.FetchBegan
	}
	return q.accepted.Prefers(codingOf(a), codingOf(b))
}

// findStored starts a round: it sets x.entry to the stored response, and says what may be done with that.
func (x *exchange) findStored() httpcache.Use {
	x.leaveFlight()
	x.now, x.cache = store.Now(), httpcache.Status{}
	e := x.edge
	variants := e.store.Variants(x.name, nil)
	if x.entry = e.choose(&x.request, variants); x.entry == nil || x.wantedCoding(x.entry) != codingOf(x.entry) {
		inMemory := x.entry != nil
		variants = e.store.LoadVariants(x.name, nil)
		if x.entry = e.choose(&x.request, variants); x.entry != nil && !inMemory && e.cfg.DataDir != "" {
			x.cache.Detail = "disk"
		}
	}
	if x.entry == nil {
		x.noteMiss(variants)
		return httpcache.Validate
	}
	_, selector := splitVariant(x.entry.Variant)
	x.varyNames = selector.Names()
	state := e.stateOf(x.entry, x.now)
	use := state.Use(x.demands)
	if use == httpcache.ServeAndValidate && x.entry.Spare() && !x.fromPeer && !x.located {
		use = httpcache.Validate // Its holder asks the origin for all.
	}
	if use == httpcache.Validate {
		x.cache = httpcache.Status{Forward: httpcache.ForwardStale}
		if state.TTL > 0 {
			x.cache.Forward = httpcache.ForwardRequest
		}
	}
	return use
}

// noteMiss tells a miss of the name from a miss of the variant, and learns what the name varies on.
func (x *exchange) noteMiss(variants []*store.Entry) {
	x.cache.Forward = httpcache.ForwardURIMiss
	for _, other := range variants {
		if partition, selector := splitVariant(other.Variant); partition == x.partition && x.edge.store.Standing(other) != store.Purged {
			x.cache.Forward, x.varyNames = httpcache.ForwardVaryMiss, selector.Names()
			return
		}
	}
}
