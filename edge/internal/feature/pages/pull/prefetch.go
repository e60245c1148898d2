package pull

import (
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/stack"
	"github.com/covey-cdn/covey/placement"
)

// This file fetches a page's evicted objects while its document is on its way. The coordinator says which.

const (
	prefetchAgent = "covey-prefetch"
	// unfitFor is how long an object is left alone whose prefetch a browser could not have used, and failedFor
	// one that the origin could not give.
	unfitFor, failedFor = time.Hour, time.Minute
	// prefetchShare keeps prefetches to a quarter of max_fills, so that they never crowd out a client's fetch.
	prefetchShare = 4
)

// Prefetched is what the first to be given a prefetched object is told. The origin was asked for their sake,
// so to call it a hit would flatter the hit ratio.
var Prefetched = httpcache.Status{Forward: httpcache.ForwardURIMiss, Detail: "prefetch"}

type prefetches struct {
	active atomic.Int32
	unfit  lossy.Table[store.Time]
	// unclaimed has the IDs of stored objects that nobody has been given yet.
	unclaimed lossy.Table[struct{}]

	usable, unusable, used prometheus.Counter
}

func (p *prefetches) init(metrics prometheus.Registerer) {
	p.unclaimed, p.unfit = lossy.New[struct{}](1<<12), lossy.New[store.Time](1<<14)
	factory := promauto.With(metrics)
	outcomes := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_prefetches_total", Help: "Origin fetches made ahead of a visitor's request, by whether a browser could use the response.",
	}, []string{"outcome"})
	p.usable, p.unusable = outcomes.WithLabelValues("usable"), outcomes.WithLabelValues("unusable")
	p.used = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_prefetches_used_total", Help: "Prefetched objects that a request was given.",
	})
}

// ClaimPrefetch is true once for each prefetch of an object.
func (v *Puller) ClaimPrefetch(id uint64) bool { return v.prefetches.unclaimed.Delete(id) }

// PrefetchUsed records that a request is the first to be given a prefetched object.
func (v *Puller) PrefetchUsed() { v.prefetches.used.Inc() }

// Prefetch fills an object as its holder. It calls hand once, with what page pull may give the visitor, or nil.
// The entry is retained during that call.
func (v *Puller) Prefetch(visit *api.Visit, asset *api.Asset, hand func(*store.Entry) (taken bool)) {
	stack.Grow()
	p := &v.prefetches
	defer p.active.Add(-1)
	var sent *store.Entry
	if int(p.active.Add(1)) <= v.cfg.MaxFills/prefetchShare && v.started.Load() {
		if q := v.prefetchRequest(visit, asset); q != nil {
			sent = v.fetchAhead(q, visit)
		}
	}
	defer sent.Release()
	if hand(sent) {
		v.ClaimPrefetch(placement.ID(asset.Name))
	}
}

// fetchAhead returns a retained entry, or nil if there is nothing for page pull to carry.
func (v *Puller) fetchAhead(q *request.Request, visit *api.Visit) *store.Entry {
	p, run := &v.prefetches, v.origin.Prefetch(q)
	if run == nil {
		return nil
	}
	p.unclaimed.Put(q.ID, struct{}{})
	result, parked := run()
	defer result.Entry.Release()
	pause := unfitFor
	switch {
	case request.OriginInTrouble(result):
		pause = failedFor
	case parked:
		v.ClaimPrefetch(q.ID)
		p.usable.Inc()
		return nil
	case result.Status == 0: // It was stored after all.
		v.ClaimPrefetch(q.ID)
		return nil
	case servesBrowsers(result.Entry):
		p.usable.Inc()
		if len(result.Entry.Body) > store.Small || len(v.suiting(visit, slices.Values([]*store.Entry{result.Entry}))) == 0 {
			return nil
		}
		result.Entry.Retain()
		return result.Entry
	}
	v.ClaimPrefetch(q.ID)
	p.unfit.Put(q.ID, q.Now.Add(pause))
	p.unusable.Inc()
	return nil
}

// servesBrowsers is false for a response that depends on more than a prefetch knows of the browser's request.
func servesBrowsers(entry *store.Entry) bool {
	if entry == nil || entry.Has(store.Sliced) || entry.FreshUntil <= store.Now() {
		return false
	}
	_, selector := store.SplitVariant(entry.Variant)
	return selector == "" || selector.Names() == "Origin"
}

// prefetchHere is a transfer to this edge from itself. The buffer takes only what the store would not.
func (v *Puller) prefetchHere(visit *api.Visit, missing []*api.Asset, take func(*store.Entry), skip func(uint64)) {
	// As with a transfer, requests soon stop waiting for whole bodies, and join the fetches.
	time.AfterFunc(v.cluster.Transfers.PrefetchWait(), func() {
		for _, asset := range missing {
			skip(placement.ID(asset.Name))
		}
	})
	for _, asset := range missing {
		go v.Prefetch(visit, asset, func(entry *store.Entry) bool {
			if entry == nil || entry.Stored() && v.store.Has(entry.Key) {
				skip(placement.ID(asset.Name))
				return false
			}
			take(entry.Draft())
			return true
		})
	}
}

// prefetchRequest returns what a browser without cookies would ask, or nil if the object is not to be prefetched.
func (v *Puller) prefetchRequest(visit *api.Visit, asset *api.Asset) *request.Request {
	pageOrigin := visit.Scheme + "://" + visit.Host
	header := http.Header{
		"Accept": {"*/*"}, "Accept-Encoding": {visit.AcceptEncoding}, "Referer": {pageOrigin + "/"},
		"Sec-Purpose": {"prefetch"}, "User-Agent": {prefetchAgent},
	}
	if asset.Cors {
		// Some origins send their CORS fields, and the Vary for them, only then.
		header.Set("Origin", pageOrigin)
	}
	q := v.origin.Request(visit.Scheme, asset.Name, header)
	if q == nil || !q.Site.Prefetch || len(q.Rule.KeyCookies) > 0 || q.Routes.Restricts(q.Target) {
		return nil
	}
	if until, _ := v.prefetches.unfit.Get(q.ID); until > q.Now {
		return nil
	}
	// The directory may be behind, or too small for all that is on disk.
	variants := v.store.LoadVariants(q.Name)
	defer variants.Release()
	if q.Choose(v.store, variants) != nil {
		return nil
	}
	q.Page = visit.Page
	return q
}
