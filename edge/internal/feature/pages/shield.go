package pages

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/shield"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// This file gets a page that the region lacks from its site's shield, while the document is on its way from there.

const (
	// maxArriving bounds the transfers that are under way, and mostPageBytes each of them.
	maxArriving, mostPageBytes = 32, 16 << 20
	// An edge remembers so many of the objects that a site's pages have lately needed. It takes another edge to have
	// them for so long.
	recentObjects, recentLife = 256, 10 * time.Minute
)

// Shields is the way to other regions.
type Shields interface {
	Usable(shield string) bool
	FetchPage(shield string, in *api.FetchPageRequest, taker shield.PageTaker)
}

// A Keeper stores a response for a page, as if it had been fetched.
type Keeper func(draft *store.Entry, page uint64) *store.Entry

type arrivals struct {
	shields Shields
	keep    Keeper
	// recent has by site the objects of its last pages, the latest first. Pages share many, and of a page that the
	// region has never seen, nothing else tells which it has.
	recent lossy.Table[*[]recentObject]

	mu       sync.Mutex
	underWay int
	// coming has a channel for each object on its way, which is closed when that is stored or will not be.
	coming map[uint64]chan struct{}
}

type recentObject struct {
	id      uint64
	arrived store.Time
}

// UseShields has navigations fetch whole pages from their sites' shields. It comes before any request.
func (v *Views) UseShields(shields Shields, keep Keeper) {
	const siteBytes = recentObjects * 16
	sites := int(min(max(v.cfg.Memory>>21, 4), 1024))
	v.arrivals = &arrivals{shields: shields, keep: keep, recent: lossy.New[*[]recentObject](sites), coming: map[uint64]chan struct{}{}}
	v.store.Reserve(int64(sites) * siteBytes) // Refused only if memory is a few KiB.
}

// shieldFor returns the shield to ask for a navigation's page, or "". A browser that has the document most likely has the rest.
func (v *Views) shieldFor(q *request.Request) string {
	if v.arrivals == nil || !v.cfg.PagePull || httpcache.IsConditional(q.Fields) || !v.arrivals.shields.Usable(q.Site.Shield) {
		return ""
	}
	return q.Site.Shield
}

// await waits for an object that is on its way, and reports whether it was.
func (a *arrivals) await(ctx context.Context, id uint64) bool {
	if a == nil {
		return false
	}
	a.mu.Lock()
	arrival := a.coming[id]
	a.mu.Unlock()
	return arrival != nil && wait.On(ctx, arrival) == nil
}

// A pageTransfer takes one page from a shield.
type pageTransfer struct {
	*Views
	shield  string
	inquiry *Inquiry
	visit   *api.Visit
	// missing is what the coordinator wants prefetched, which is put off until it is known what the shield sends.
	missing []*api.Source
	// awaited are the objects that it has put in coming.
	awaited map[uint64]bool
}

// beginTransfer takes the prefetches out of the coordinator's answer, and returns nil if too many transfers are under
// way. A transfer must be run.
func (v *Views) beginTransfer(shield string, i *Inquiry, visit *api.Visit, answer *api.DescribePageResponse) *pageTransfer {
	a := v.arrivals
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.underWay == maxArriving {
		return nil
	}
	a.underWay++
	t := &pageTransfer{Views: v, shield: shield, inquiry: i, visit: visit, awaited: map[uint64]bool{}}
	for _, source := range answer.Sources {
		if len(source.Missing) > 0 {
			t.missing, source.Missing = append(t.missing, &api.Source{Edge: source.Edge, Missing: source.Missing}), nil
		}
	}
	return t
}

// heldOf returns the objects of a page that some edge has, its document aside.
func heldOf(page uint64, answer *api.DescribePageResponse) (held []uint64) {
	for _, source := range answer.Sources {
		for i, id := range source.Objects {
			if source.Sizes[i] > 0 && id != page {
				held = append(held, id)
			}
		}
	}
	return held
}

func (t *pageTransfer) run(held []uint64) {
	now := store.Now()
	for _, o := range t.recent() {
		elsewhere := !t.cluster.Members.Alone() && now.Sub(o.arrived) < recentLife && !t.cluster.ChangedSince(o.arrived)
		if elsewhere || t.store.Holdings.Has(o.id) {
			held = append(held, o.id)
		}
	}
	t.arrivals.shields.FetchPage(t.shield, &api.FetchPageRequest{Visit: t.visit, Held: held, MaxBytes: min(int64(t.cfg.Memory)/16, mostPageBytes)}, t)
}

func (t *pageTransfer) recent() []recentObject {
	if recent, known := t.arrivals.recent.Get(placement.Site(t.visit.Host)); known {
		return *recent
	}
	return nil
}

// remember puts the page's objects first, and of those the ones that an earlier page had too.
func (t *pageTransfer) remember(listing *api.PageListing) {
	var shared, fresh, others []recentObject
	for _, o := range t.recent() {
		if slices.Contains(listing.Held, o.id) {
			shared = append(shared, o)
		} else if !slices.Contains(listing.Coming, o.id) {
			others = append(others, o)
		}
	}
	for _, id := range listing.Coming {
		fresh = append(fresh, recentObject{id, store.Now()})
	}
	all := slices.Concat(shared, fresh, others)
	t.arrivals.recent.Put(placement.Site(t.visit.Host), new(slices.Clone(all[:min(len(all), recentObjects)])))
}

// Listed implements shield.PageTaker.
func (t *pageTransfer) Listed(listing *api.PageListing) []uint64 {
	listing.Coming = listing.Coming[:min(len(listing.Coming), shield.MaxPageObjects)]
	if t.inquiry.lacksHints {
		t.inquiry.hints.Store(&hints{links: listing.Hints, learned: store.Now()})
	}
	t.remember(listing)
	wanted := slices.DeleteFunc(slices.Clone(listing.Coming), t.store.Holdings.Has)
	a := t.arrivals
	a.mu.Lock()
	for _, id := range wanted {
		if a.coming[id] == nil {
			a.coming[id], t.awaited[id] = make(chan struct{}), true
		}
	}
	a.mu.Unlock()
	t.prefetchAllBut(listing.Coming)
	return wanted
}

func (t *pageTransfer) prefetchAllBut(coming []uint64) {
	for _, source := range t.missing {
		source.Missing = slices.DeleteFunc(source.Missing, func(a *api.Asset) bool { return slices.Contains(coming, placement.ID(a.Name)) })
	}
	t.Pull.Begin(t.visit, t.missing)
	t.missing = nil
	t.inquiry.announceListed()
}

// Keep implements shield.PageTaker. A page may load the objects of a site that has another shield, or none.
func (t *pageTransfer) Keep(draft *store.Entry) bool {
	defer t.release(placement.ID(draft.Name))
	host, _, _ := strings.Cut(draft.Name, "/")
	site := t.settings.Load().Sites.Site(host)
	return site != nil && site.Shield == t.shield && t.arrivals.keep(draft, t.visit.Page).Stored()
}

func (t *pageTransfer) release(id uint64) {
	if a := t.arrivals; t.awaited[id] {
		a.mu.Lock()
		defer a.mu.Unlock()
		close(a.coming[id])
		delete(a.coming, id)
		delete(t.awaited, id)
	}
}

// Ended implements shield.PageTaker.
func (t *pageTransfer) Ended() {
	t.prefetchAllBut(nil)
	for id := range t.awaited {
		t.release(id)
	}
	t.arrivals.mu.Lock()
	defer t.arrivals.mu.Unlock()
	t.arrivals.underWay--
}
