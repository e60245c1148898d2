package edge

import (
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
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

// prefetchedStatus is what the first to be given a prefetched object is told. The origin was asked for their sake,
// so to call it a hit would flatter the hit ratio.
var prefetchedStatus = httpcache.Status{Forward: httpcache.ForwardURIMiss, Detail: "prefetch"}

type prefetches struct {
	active atomic.Int32
	unfit  fill.Uncacheable
	// unclaimed has the IDs of stored objects that nobody has been given yet. It forgets on collision.
	unclaimed [1 << 12]atomic.Uint64

	usable, unusable, used prometheus.Counter
}

func (p *prefetches) register(metrics prometheus.Registerer) {
	factory := promauto.With(metrics)
	outcomes := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_prefetches_total", Help: "Origin fetches made ahead of a visitor's request, by whether a browser could use the response.",
	}, []string{"outcome"})
	p.usable, p.unusable = outcomes.WithLabelValues("usable"), outcomes.WithLabelValues("unusable")
	p.used = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_prefetches_used_total", Help: "Prefetched objects that a request was given.",
	})
}

func (p *prefetches) slot(id uint64) *atomic.Uint64 { return &p.unclaimed[id%uint64(len(p.unclaimed))] }

// claim is true once for each prefetch of an object.
func (p *prefetches) claim(id uint64) bool {
	slot := p.slot(id)
	return slot.Load() == id && slot.CompareAndSwap(id, 0)
}

// countUse records that a request is the first to be given a prefetched object.
func (p *prefetches) countUse(r *result) {
	p.used.Inc()
	r.outcome, r.cache = outcomeMiss, prefetchedStatus
}

// prefetch fills an object as its holder. It calls hand once, with what page pull may give the visitor, or nil.
func (e *Edge) prefetch(visit *api.Visit, asset *api.Asset, hand func(*store.Entry) (taken bool)) {
	p := &e.pages.prefetches
	defer p.active.Add(-1)
	var sent *store.Entry
	if int(p.active.Add(1)) <= e.cfg.MaxFills/prefetchShare && e.pages.started.Load() {
		if x := e.prefetchRequest(visit, asset); x != nil {
			sent = x.fetchAhead(visit)
		}
	}
	if hand(sent) {
		p.claim(placement.ID(asset.Name))
	}
}

// fetchAhead returns nil if there is nothing for page pull to carry.
func (x *exchange) fetchAhead(visit *api.Visit) *store.Entry {
	p := &x.edge.pages.prefetches
	if leads, _ := x.joinUnattended(); !leads {
		return nil
	}
	p.slot(x.id).Store(x.id)
	result, pause := x.fetchUnattended(), unfitFor
	switch {
	case originInTrouble(result):
		pause = failedFor
	case x.unkept:
		p.claim(x.id)
		p.usable.Inc()
		return nil
	case result.Status == 0: // It was stored after all.
		p.claim(x.id)
		return nil
	case servesBrowsers(result.Entry):
		p.usable.Inc()
		if len(result.Entry.Body) > smallObject || len(x.edge.suiting(visit, slices.Values([]*store.Entry{result.Entry}))) == 0 {
			return nil
		}
		return result.Entry
	}
	p.claim(x.id)
	p.unfit.Remember(x.id, x.now.Add(pause))
	p.unusable.Inc()
	return nil
}

// prefetchRequest returns what a browser without cookies would ask, or nil if the object is not to be prefetched.
func (e *Edge) prefetchRequest(visit *api.Visit, asset *api.Asset) *exchange {
	pageOrigin := visit.Scheme + "://" + visit.Host
	header := http.Header{
		"Accept": {"*/*"}, "Accept-Encoding": {visit.AcceptEncoding}, "Referer": {pageOrigin + "/"},
		"Sec-Purpose": {"prefetch"}, "User-Agent": {prefetchAgent},
	}
	if asset.Cors {
		// Some origins send their CORS fields, and the Vary for them, only then.
		header.Set("Origin", pageOrigin)
	}
	x := e.unattended(visit.Scheme, asset.Name, header)
	if x == nil || !x.site.Prefetch || len(x.rule.KeyCookies) > 0 || e.pages.prefetches.unfit.Has(x.id, x.now) {
		return nil
	}
	// The directory may be behind, or too small for all that is on disk.
	if e.choose(&x.request, e.store.LoadVariants(x.name, nil)) != nil {
		return nil
	}
	x.page, x.prefetching = visit.Page, true
	return x
}

// servesBrowsers is false for a response that depends on more than a prefetch knows of the browser's request.
func servesBrowsers(entry *store.Entry) bool {
	if entry == nil || has(entry, flagSliced) || entry.FreshUntil <= store.Now() {
		return false
	}
	_, selector := splitVariant(entry.Variant)
	return selector == "" || selector.Names() == "Origin"
}

// prefetchHere is a transfer to this edge from itself. The front tier takes only what the store would not.
func (e *Edge) prefetchHere(visit *api.Visit, missing []*api.Asset, take func(*store.Entry), skip func(uint64)) {
	// As with a transfer, requests soon stop waiting for whole bodies, and join the fetches.
	time.AfterFunc(e.cluster.PrefetchWait(), func() {
		for _, asset := range missing {
			skip(placement.ID(asset.Name))
		}
	})
	for _, asset := range missing {
		go e.prefetch(visit, asset, func(entry *store.Entry) bool {
			if entry == nil || slices.Contains(e.store.Variants(entry.Name, nil), entry) {
				skip(placement.ID(asset.Name))
				return false
			}
			take(entry.Draft())
			return true
		})
	}
}
