// Package pull is page pull: an edge fetches the objects of a page from their holders, in one transfer from each,
// while the document is on its way to the browser. It also has the holders' side, and their prefetches.
package pull

import (
	"cmp"
	"context"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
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

// Spares says which of other edges' objects are worth a copy in the store.
type Spares interface {
	Wants(object uint64, size int64) bool
	Keep(draft *store.Entry) bool
}

// Origin makes the prefetches.
type Origin interface {
	// Request returns a GET that no client has sent, or nil if the settings do not cache that name.
	Request(scheme, name string, header http.Header) *request.Request
	// Prefetch returns q's fetch, for the caller to run, or nil if one is under way. A response that is not
	// worth storing is parked for the browser. The caller must release the result's entry.
	Prefetch(q *request.Request) (run func() (result fill.Result, parked bool))
}

// Puller pulls pages for an edge's visitors, and answers its peers' pulls.
type Puller struct {
	cfg    *config.Config
	store  *store.Store
	origin Origin
	// started guards cluster and spares from the transfers that peers ask for as soon as the edge has joined.
	started atomic.Bool
	cluster *cluster.Node
	spares  Spares

	buffer *buffer
	// pullLimit bounds the bytes pulled for one view.
	pullLimit  int64
	prefetches prefetches
}

// New returns a Puller that answers peers at once, and requests after Start.
func New(cfg *config.Config, s *store.Store, origin Origin, metrics prometheus.Registerer) *Puller {
	budget := int64(min(cmp.Or(cfg.FrontTier, cfg.Memory/16), cfg.Memory/4))
	v := &Puller{cfg: cfg, store: s, origin: origin, buffer: newBuffer(budget, metrics), pullLimit: budget / 2}
	v.prefetches.init(metrics)
	return v
}

// Start lets it pull, until life ends.
func (v *Puller) Start(life context.Context, node *cluster.Node, spares Spares) {
	v.cluster, v.spares = node, spares
	if v.cfg.PagePull {
		go func() {
			defer v.buffer.Close()
			for range wait.Ticks(life, bufferLife/10) {
				v.buffer.Sweep(store.Now())
			}
		}()
	}
	v.started.Store(true)
}

// Await waits for an object that is on its way, and reports whether it was.
func (v *Puller) Await(ctx context.Context, object uint64) bool { return v.buffer.Await(ctx, object) }

// Wanted is false for a browser that has the document already, and so most likely the page's objects too.
func (v *Puller) Wanted(q *request.Request) bool {
	return v.cfg.PagePull && (q.Site.Prefetch || !v.cluster.Members.Alone()) && !httpcache.IsConditional(q.Fields)
}

// Begin starts one transfer from each source. What is not worth a spare copy waits in the buffer.
func (v *Puller) Begin(visit *api.Visit, sources []*api.Source) {
	allowance := v.pullLimit
	for _, source := range sources {
		if !v.cluster.Members.Works(source.Edge) {
			continue
		}
		b, transfer := v.beginBatch(visit, source, &allowance)
		if len(b.Objects) == 0 {
			continue
		}
		take := func(draft *store.Entry) {
			id := placement.ID(draft.Name)
			if slices.ContainsFunc(transfer.Missing, func(a *api.Asset) bool { return a.Name == draft.Name }) {
				draft.Flags |= store.Prefetched
			} else if v.spares.Keep(draft) {
				b.Kept(id, draft)
				return
			}
			b.Put(id, draft, store.Now())
		}
		if source.Edge == v.cluster.ID() {
			v.prefetchHere(visit, transfer.Missing, take, b.Skip)
			continue
		}
		go func() { b.End(v.cluster.Transfers.PullFor(source.Edge, transfer, take, b.Skip)) }()
	}
}

// beginBatch asks a source for what this edge lacks: all that it wants to keep, and the small objects that the
// buffer has room for.
func (v *Puller) beginBatch(visit *api.Visit, source *api.Source, allowance *int64) (*batch, *api.TransferRequest) {
	var ids, large []uint64
	var sizes []int64
	transfer := &api.TransferRequest{Visit: visit, MaxBytes: v.pullLimit}
	for i, id := range source.Objects {
		switch size := source.Sizes[i]; {
		case size == 0, id == visit.Page, source.Edge == v.cluster.ID(), v.store.Holdings.InMemory(id), v.store.Holdings.Has(id):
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
	b := v.buffer.Begin(source.Edge, ids, sizes, allowance, store.Now())
	for _, id := range b.Objects {
		if asset := missing[id]; asset != nil {
			transfer.Missing = append(transfer.Missing, asset)
		} else {
			transfer.Objects = append(transfer.Objects, id)
		}
	}
	return b, transfer
}

// ForVisit returns the entries of an object that its holder sends for a visitor.
func (v *Puller) ForVisit(visit *api.Visit, entries iter.Seq[*store.Entry]) []*store.Entry {
	chosen := v.suiting(visit, entries)
	for _, entry := range chosen {
		if entry.Spare() {
			v.store.Spares.Promote(entry.ID())
			v.store.Holdings.Track(entry.ID())
		}
		v.store.Touch(entry, visit.Page) // The browser's own request will not come here.
	}
	return chosen
}

// suiting chooses those of an object's entries that could answer a visitor.
func (v *Puller) suiting(visit *api.Visit, entries iter.Seq[*store.Entry]) (chosen []*store.Entry) {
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
		if i >= 0 && request.Prefers(accepted, visit.ForRegion, entry, chosen[i]) {
			chosen[i] = entry
		} else if i < 0 && len(chosen) < maxPulledVariants {
			chosen = append(chosen, entry)
		}
	}
	if visit.ForRegion {
		return chosen
	}
	// A hop has the holder compress the body, once. That saves the browser more than a pull would.
	return slices.DeleteFunc(chosen, func(entry *store.Entry) bool {
		return entry.Has(store.Recodable) && entry.Coding() == httpcache.Identity && len(entry.Body) >= store.MinCompressed &&
			accepted.Best() != httpcache.Identity
	})
}

// Take returns an entry in the buffer that answers a request, or nil, and counts the hit. It has the
// coding that is wanted, since another would have to be made anew for each request. The caller must release it.
func (v *Puller) Take(q *request.Request, r *request.Result) (entry *store.Entry) {
	copies, holder := v.buffer.Get(q.ID)
	if entry = q.Choose(v.store, copies); entry == nil || entry.Name != q.Name || q.WantedCoding(entry) != entry.Coding() {
		return nil
	}
	if !q.Servable(v.store, entry) || v.store.Purges.Since(entry.Name, entry.Tags, max(entry.FetchBegan, q.Now.Add(-purgeLag))) {
		v.buffer.Drop(q.ID) // The holder is about to have a newer one.
		return nil
	}
	if !entry.Retain() {
		return nil
	}

	v.buffer.Served(q.ID)
	v.store.Spares.Passed(q.ID)
	r.Outcome, r.Cache = request.Hit, httpcache.Status{Hit: true, TTL: v.store.State(entry, q.Now).TTL, HasTTL: true, Detail: "front"}
	r.Holder, r.HolderCache = holder, httpcache.Status{Hit: true}
	if entry.Has(store.Prefetched) {
		v.PrefetchUsed()
		r.Outcome, r.Cache, r.HolderCache = request.Miss, Prefetched, Prefetched
		v.buffer.Drop(q.ID) // It was a miss for this visitor alone.
	}
	return entry
}

// Recalled drops a pulled copy that its holder has replaced.
func (v *Puller) Recalled(object uint64) { v.buffer.Drop(object) }
