package edge

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/front"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

const (
	// smallObject is the size up to which an object is pulled even if it is not to be kept. A larger one costs
	// less by a hop, which streams it and allocates nothing.
	smallObject = 32 << 10
	// guessedSize stands for a missing object until it has come.
	guessedSize = 16 << 10
	// maxPulledVariants bounds the guesses at which of an object's responses the browser will ask for.
	maxPulledVariants = 3
	// purgeLag is how far a holder can be behind on purges: those before then, it has applied to what it sends.
	purgeLag = 10 * time.Minute
)

// wantsPull is false for a browser that has the document already, and so most likely the page's objects too.
func (x *exchange) wantsPull() bool {
	return x.edge.cfg.PagePull && (x.site.Prefetch || !x.edge.cluster.Alone()) && !httpcache.IsConditional(x.fields)
}

func (x *exchange) visit() *api.Visit {
	accepted := httpcache.Value(x.fields, "Accept-Encoding")
	return &api.Visit{Page: x.id, Scheme: x.scheme, Host: x.host, AcceptEncoding: strings.ToValidUTF8(accepted, "")}
}

// pull starts one transfer from each source. What is not worth a spare copy waits in the front tier.
func (e *Edge) pull(visit *api.Visit, sources []*api.Source) {
	allowance := e.pages.pullLimit
	for _, source := range sources {
		if !e.cluster.Works(source.Edge) {
			continue
		}
		pull, request := e.beginPull(visit, source, &allowance)
		if len(pull.Objects) == 0 {
			continue
		}
		take := func(draft *store.Entry) {
			id := placement.ID(draft.Name)
			if slices.ContainsFunc(request.Missing, func(a *api.Asset) bool { return a.Name == draft.Name }) {
				draft.Flags |= flagPrefetched
			} else if e.keepCopy(draft) {
				pull.Kept(id, draft)
				return
			}
			pull.Put(id, draft, store.Now())
		}
		if source.Edge == e.ID() {
			e.prefetchHere(visit, request.Missing, take, pull.Skip)
			continue
		}
		go func() { pull.End(e.cluster.PullFor(source.Edge, request, take, pull.Skip)) }()
	}
}

// beginPull asks a source for what this edge lacks: all that it wants to keep, and the small objects that the
// front tier has room for.
func (e *Edge) beginPull(visit *api.Visit, source *api.Source, allowance *int64) (*front.Pull, *api.TransferRequest) {
	var ids []uint64
	var sizes []int64
	request := &api.TransferRequest{Visit: visit, MaxBytes: e.pages.pullLimit}
	for i, id := range source.Objects {
		switch size := source.Sizes[i]; {
		case size == 0, id == visit.Page, source.Edge == e.ID(), e.store.InMemory(id), e.store.Holds(id):
		case size <= smallObject:
			ids, sizes = append(ids, id), append(sizes, size)
		case request.MaxBytes+size <= e.pages.pullLimit+e.maxWhole() && e.wantsCopy(id, size):
			ids, sizes = append(ids, id), append(sizes, 0)
			request.MaxBytes += size
		}
	}
	missing := map[uint64]*api.Asset{}
	for _, asset := range source.Missing {
		id := placement.ID(asset.Name)
		ids, sizes, missing[id] = append(ids, id), append(sizes, guessedSize), asset
	}
	pull := e.pages.front.Begin(source.Edge, ids, sizes, allowance, store.Now())
	for _, id := range pull.Objects {
		if asset := missing[id]; asset != nil {
			request.Missing = append(request.Missing, asset)
		} else {
			request.Objects = append(request.Objects, id)
		}
	}
	return pull, request
}

// forVisit returns the entries of an object that its holder sends for a visitor.
func (e *Edge) forVisit(visit *api.Visit, entries iter.Seq[*store.Entry]) []*store.Entry {
	chosen := e.suiting(visit, entries)
	for _, entry := range chosen {
		if entry.Spare() {
			e.store.Promote(entry.ID())
		}
		e.store.Touch(entry, visit.Page) // The browser's own request will not come here.
	}
	return chosen
}

// suiting chooses those of an object's entries that could answer a visitor.
func (e *Edge) suiting(visit *api.Visit, entries iter.Seq[*store.Entry]) (chosen []*store.Entry) {
	browser, now := request{accepted: httpcache.ParseAccepted(visit.AcceptEncoding)}, store.Now()
	wanted := cmp.Or(visit.Variant, visit.Scheme) + " "
	for entry := range entries {
		if entry.Slice > 0 || has(entry, flagSliced) {
			return nil
		}
		if !strings.HasPrefix(entry.Variant, wanted) || browser.accepted[codingOf(entry)] == 0 || e.stateOf(entry, now).TTL <= 0 {
			continue
		}
		i := slices.IndexFunc(chosen, func(other *store.Entry) bool { return areSiblings(entry, other) })
		if i >= 0 && browser.prefers(entry, chosen[i]) {
			chosen[i] = entry
		} else if i < 0 && len(chosen) < maxPulledVariants {
			chosen = append(chosen, entry)
		}
	}
	// A hop has the holder compress the body, once. That saves the browser more than a pull would.
	return slices.DeleteFunc(chosen, func(entry *store.Entry) bool {
		return has(entry, flagRecodable) && codingOf(entry) == httpcache.Identity && len(entry.Body) >= minCompressed &&
			browser.accepted.Best() != httpcache.Identity
	})
}

// awaitPull waits for what is on its way: the answer about the request's page, and then the object itself. It
// reports whether it did.
func (x *exchange) awaitPull() (waited bool) {
	e, ctx := x.edge, x.r.Context()
	if x.awaitedPull {
		return false
	}
	x.awaitedPull = true
	// A document is not pulled, but the answer says where it is.
	if i := e.pages.inquiries.of(x.page); i != nil && i.answered.Err() == nil && !(x.navigation && e.cluster.Knows(x.placing())) {
		select {
		case <-i.answered.Done():
		case <-ctx.Done():
		}
		waited = true
	}
	waited = e.pages.front.Await(ctx, x.id) || waited
	x.now = store.Now()
	return waited
}

// pulledCopy returns an entry in the front tier that answers a request, and the edge that it came from. It has the
// coding that is wanted, since another would have to be made anew for each request.
func (e *Edge) pulledCopy(q *request) (entry *store.Entry, holder string) {
	copies, holder := e.pages.front.Get(q.id)
	if entry = e.choose(q, copies); entry == nil || entry.Name != q.name || q.wantedCoding(entry) != codingOf(entry) {
		return nil, ""
	}
	if !e.servable(q, entry) || e.store.PurgedSince(entry.Name, entry.Tags, max(entry.FetchBegan, q.now.Add(-purgeLag))) {
		e.pages.front.Drop(q.id) // The holder is about to have a newer one.
		return nil, ""
	}
	return entry, holder
}

// countPulled records that an entry in the front tier answers a request.
func (e *Edge) countPulled(q *request, r *result, entry *store.Entry, holder string) {
	e.pages.front.Served(q.id)
	e.store.Passed(q.id)
	r.outcome, r.cache = outcomeHit, httpcache.Status{Hit: true, TTL: e.stateOf(entry, q.now).TTL, HasTTL: true, Detail: "front"}
	r.holder, r.holderCache = holder, httpcache.Status{Hit: true}
	if has(entry, flagPrefetched) {
		e.pages.prefetches.countUse(r)
		r.holderCache = prefetchedStatus
		e.pages.front.Drop(q.id) // It was a miss for this visitor alone.
	}
}

func (e *Edge) sweepFront() {
	ticker := time.NewTicker(front.Life / 10)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			e.pages.front.Sweep(store.Now())
		case <-e.life.Done():
			return
		}
	}
}
