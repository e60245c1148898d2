package pages

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/pages/pull"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	// Of the objects to be kept, a transfer brings maxPulledLarge of up to maxPulledObject. Requests would wait too
	// long for more, so those are copied behind their hops.
	maxPulledObject, maxPulledLarge = 1 << 20, 32
	// maxPulledVariants bounds the guesses at which of an object's responses the browser will ask for.
	maxPulledVariants = 3
	// purgeLag is how far a holder can be behind on purges: those before then, it has applied to what it sends.
	purgeLag = 10 * time.Minute
)

// wantsPull is false for a browser that has the document already, and so most likely the page's objects too.
func (v *Views) wantsPull(q *request.Request) bool {
	return v.cfg.PagePull && (q.Site.Prefetch || !v.cluster.Members.Alone()) && !httpcache.IsConditional(q.Fields)
}

// pull starts one transfer from each source. What is not worth a spare copy waits in the front tier.
func (v *Views) pull(visit *api.Visit, sources []*api.Source) {
	allowance := v.pullLimit
	for _, source := range sources {
		if !v.cluster.Members.Works(source.Edge) {
			continue
		}
		pull, transfer := v.beginPull(visit, source, &allowance)
		if len(pull.Objects) == 0 {
			continue
		}
		take := func(draft *store.Entry) {
			id := placement.ID(draft.Name)
			if slices.ContainsFunc(transfer.Missing, func(a *api.Asset) bool { return a.Name == draft.Name }) {
				draft.Flags |= store.Prefetched
			} else if v.spares.Keep(draft) {
				pull.Kept(id, draft)
				return
			}
			pull.Put(id, draft, store.Now())
		}
		if source.Edge == v.cluster.ID() {
			v.prefetchHere(visit, transfer.Missing, take, pull.Skip)
			continue
		}
		go func() { pull.End(v.cluster.Transfers.PullFor(source.Edge, transfer, take, pull.Skip)) }()
	}
}

// beginPull asks a source for what this edge lacks: all that it wants to keep, and the small objects that the
// front tier has room for.
func (v *Views) beginPull(visit *api.Visit, source *api.Source, allowance *int64) (*pull.Pull, *api.TransferRequest) {
	var ids, large []uint64
	var sizes []int64
	transfer := &api.TransferRequest{Visit: visit, MaxBytes: v.pullLimit}
	for i, id := range source.Objects {
		switch size := source.Sizes[i]; {
		case size == 0, id == visit.Page, source.Edge == v.cluster.ID(), v.store.InMemory(id), v.store.Holds(id):
		case size <= store.Small:
			ids, sizes = append(ids, id), append(sizes, size)
		case size <= maxPulledObject && len(large) < maxPulledLarge && v.spares.Wants(id, size):
			large = append(large, id)
			transfer.MaxBytes += size
		}
	}
	// These come last, and go straight into the store.
	ids, sizes = append(ids, large...), append(sizes, make([]int64, len(large))...)
	missing := map[uint64]*api.Asset{}
	for _, asset := range source.Missing {
		id := placement.ID(asset.Name)
		ids, sizes, missing[id] = append(ids, id), append(sizes, store.GuessedSize), asset
	}
	pull := v.front.Begin(source.Edge, ids, sizes, allowance, store.Now())
	for _, id := range pull.Objects {
		if asset := missing[id]; asset != nil {
			transfer.Missing = append(transfer.Missing, asset)
		} else {
			transfer.Objects = append(transfer.Objects, id)
		}
	}
	return pull, transfer
}

// ForVisit returns the entries of an object that its holder sends for a visitor.
func (v *Views) ForVisit(visit *api.Visit, entries iter.Seq[*store.Entry]) []*store.Entry {
	chosen := v.suiting(visit, entries)
	for _, entry := range chosen {
		if entry.Spare() {
			v.store.Promote(entry.ID())
			v.store.Track(entry.ID())
		}
		v.store.Touch(entry, visit.Page) // The browser's own request will not come here.
	}
	return chosen
}

// suiting chooses those of an object's entries that could answer a visitor.
func (v *Views) suiting(visit *api.Visit, entries iter.Seq[*store.Entry]) (chosen []*store.Entry) {
	accepted, now := httpcache.ParseAccepted(visit.AcceptEncoding), store.Now()
	wanted := cmp.Or(visit.Variant, visit.Scheme) + " "
	for entry := range entries {
		if entry.Slice > 0 || entry.Has(store.Sliced) {
			return nil
		}
		if !strings.HasPrefix(entry.Variant, wanted) || accepted[entry.Coding()] == 0 || v.store.State(entry, now).TTL <= 0 {
			continue
		}
		i := slices.IndexFunc(chosen, func(other *store.Entry) bool { return entry.IsSibling(other) })
		if i >= 0 && request.Prefers(accepted, entry, chosen[i]) {
			chosen[i] = entry
		} else if i < 0 && len(chosen) < maxPulledVariants {
			chosen = append(chosen, entry)
		}
	}
	// A hop has the holder compress the body, once. That saves the browser more than a pull would.
	return slices.DeleteFunc(chosen, func(entry *store.Entry) bool {
		return entry.Has(store.Recodable) && entry.Coding() == httpcache.Identity && len(entry.Body) >= store.MinCompressed &&
			accepted.Best() != httpcache.Identity
	})
}

// AwaitPull waits for what is on its way: the answer about the request's page, and then the object itself. It
// reports whether it did.
func (v *Views) AwaitPull(ctx context.Context, q *request.Request) (waited bool) {
	// A document is not pulled, but the answer says where it is.
	if i := v.inquiries.of(q.Page); i != nil && i.answered.Err() == nil && (!q.Navigation || !v.cluster.Locator.Knows(q.Placing())) {
		select {
		case <-i.answered.Done():
		case <-ctx.Done():
		}
		waited = true
	}
	waited = v.front.Await(ctx, q.ID) || waited
	q.Now = store.Now()
	return waited
}

// TakePulled returns an entry in the front tier that answers a request, or nil, and counts the hit. It has the
// coding that is wanted, since another would have to be made anew for each request. The caller must release it.
func (v *Views) TakePulled(q *request.Request, r *request.Result) (entry *store.Entry) {
	copies, holder := v.front.Get(q.ID)
	if entry = q.Choose(v.store, copies); entry == nil || entry.Name != q.Name || q.WantedCoding(entry) != entry.Coding() {
		return nil
	}
	if !q.Servable(v.store, entry) || v.store.PurgedSince(entry.Name, entry.Tags, max(entry.FetchBegan, q.Now.Add(-purgeLag))) {
		v.front.Drop(q.ID) // The holder is about to have a newer one.
		return nil
	}
	if !entry.Retain() {
		return nil
	}

	v.front.Served(q.ID)
	v.store.Passed(q.ID)
	r.Outcome, r.Cache = request.Hit, httpcache.Status{Hit: true, TTL: v.store.State(entry, q.Now).TTL, HasTTL: true, Detail: "front"}
	r.Holder, r.HolderCache = holder, httpcache.Status{Hit: true}
	if entry.Has(store.Prefetched) {
		v.PrefetchUsed()
		r.Outcome, r.Cache, r.HolderCache = request.Miss, Prefetched, Prefetched
		v.front.Drop(q.ID) // It was a miss for this visitor alone.
	}
	return entry
}

func (v *Views) sweepFront() {
	defer v.front.Close()
	for range wait.Ticks(v.life, pull.Life/10) {
		v.front.Sweep(store.Now())
	}
}

// Recalled drops a pulled copy that its holder has replaced.
func (v *Views) Recalled(object uint64) { v.front.Drop(object) }
