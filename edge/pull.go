package edge

import (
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
	// maxPulledObject leaves out what takes so long to send that a hop adds little, and would hold up the rest.
	maxPulledObject = 1 << 20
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

// pull starts one transfer from each source into the front tier.
func (e *Edge) pull(visit *api.Visit, sources []*api.Source) {
	allowance := e.pages.pullLimit
	for _, source := range sources {
		pull, request := e.beginPull(source, &allowance)
		if len(pull.Objects) == 0 {
			continue
		}
		request.Visit = visit
		take := func(draft *store.Entry) {
			fetched := slices.ContainsFunc(request.Missing, func(a *api.Asset) bool { return a.Name == draft.Name })
			pull.Put(placement.ID(draft.Name), asPulled(draft, source.Edge, fetched), store.Now())
		}
		if source.Edge == e.ID() {
			e.prefetchHere(visit, request.Missing, take, pull.Skip)
			continue
		}
		go func() { pull.End(e.cluster.PullFor(source.Edge, request, take, pull.Skip)) }()
	}
}

// beginPull asks for as much of a source as the front tier has room for.
func (e *Edge) beginPull(source *api.Source, allowance *int64) (*front.Pull, *api.TransferRequest) {
	var ids []uint64
	var sizes []int64
	for i, id := range source.Objects {
		if source.Sizes[i] <= maxPulledObject {
			ids, sizes = append(ids, id), append(sizes, source.Sizes[i])
		}
	}
	missing := map[uint64]*api.Asset{}
	for _, asset := range source.Missing {
		id := placement.ID(asset.Name)
		ids, sizes, missing[id] = append(ids, id), append(sizes, guessedSize), asset
	}
	pull, request := e.pages.front.Begin(ids, sizes, allowance, store.Now()), &api.TransferRequest{MaxBytes: e.pages.pullLimit}
	for _, id := range pull.Objects {
		if asset := missing[id]; asset != nil {
			request.Missing = append(request.Missing, asset)
		} else {
			request.Objects = append(request.Objects, id)
		}
	}
	return pull, request
}

// asPulled names the holder in a copy's Cache-Status, as after a hop. The copy is served only in the coding that
// it has, since another would have to be made anew on every edge.
func asPulled(draft *store.Entry, holder string, prefetched bool) *store.Entry {
	header, status := headOf(draft).Header(), httpcache.Status{Hit: true}
	if prefetched {
		status = prefetchedStatus
	}
	header.Add("Cache-Status", string(status.Append(nil, "covey/"+holder)))
	draft.Head = httpcache.NewHead(header)
	draft.Flags = draft.Flags&^flagRecodable | flagIf(prefetched, flagPrefetched)
	return draft
}

// forVisit returns the entries of an object that its holder sends for a visitor.
func (e *Edge) forVisit(visit *api.Visit, entries iter.Seq[*store.Entry]) []*store.Entry {
	chosen := e.suiting(visit, entries)
	for _, entry := range chosen {
		e.store.Touch(entry, visit.Page) // The browser's own request will not come here.
	}
	return chosen
}

// suiting chooses those of an object's entries that could answer a visitor.
func (e *Edge) suiting(visit *api.Visit, entries iter.Seq[*store.Entry]) (chosen []*store.Entry) {
	browser, now := request{accepted: httpcache.ParseAccepted(visit.AcceptEncoding)}, store.Now()
	for entry := range entries {
		if entry.Slice > 0 || has(entry, flagSliced) {
			return nil
		}
		partition, _ := splitVariant(entry.Variant)
		if partition != visit.Scheme || browser.accepted[codingOf(entry)] == 0 || e.stateOf(entry, now).TTL <= 0 {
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

// findPulled sets x.entry to a fresh copy from the front tier. It waits for one that is on its way.
func (x *exchange) findPulled() bool {
	e, ctx := x.edge, x.r.Context()
	if !e.cfg.PagePull {
		return false
	}
	if i := e.pages.inquirySlot(x.page).Load(); i != nil && i.page == x.page && i.pulls && !x.navigation {
		select {
		case <-i.answered.Done():
		case <-ctx.Done():
		}
	}
	copies := e.pages.front.Get(ctx, x.id)
	entry := e.choose(&x.request, copies)
	if entry == nil || entry.Name != x.name {
		return false
	}
	now := store.Now()
	state := e.stateOf(entry, now)
	if state.TTL <= 0 || state.Use(x.demands) != httpcache.Serve ||
		e.store.PurgedSince(entry.Name, entry.Tags, max(entry.FetchBegan, now.Add(-purgeLag))) {
		e.pages.front.Drop(x.id) // The holder is about to have a newer one.
		return false
	}
	e.pages.front.Served(x.id)
	x.now, x.entry, x.outcome = now, entry, outcomeHit
	x.cache = httpcache.Status{Hit: true, TTL: state.TTL, HasTTL: true, Detail: "front"}
	if has(entry, flagPrefetched) {
		e.pages.prefetches.countUse(&x.result)
		e.pages.front.Drop(x.id) // Its Cache-Status says "miss", which holds for this visitor alone.
	}
	return true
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
