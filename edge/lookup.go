package edge

import (
	"net/http"

	"golang.org/x/net/http/httpguts"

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
	if use == httpcache.ServeAndValidate && t.entry.Spare() && !t.Hopped() && !t.located {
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
