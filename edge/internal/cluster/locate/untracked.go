package locate

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

// Disks hold more than a coordinator can list. So an object of no page is untracked: it is held by its owner, the edge
// that it hashes to, and no table has it. There are three exceptions, which edges ask about while that pays:
//
//   - A request of no page may be for a page's object, which the coordinator knows of.
//   - A page may ask for an object that is untracked so far.
//   - After the edges have changed, an object may be a stray, still at its former owner.

// maxCandidates is how many edges are asked for an untracked object. Its former owner is among them unless the
// cluster has grown severalfold at once.
const maxCandidates = 8

type untracked struct {
	hashes   atomic.Bool // as the last coordinator said
	searches *Questions
	// Each exception has its budget, and the third has one for each owner.
	listed, inPage budget
	strays         atomic.Pointer[strayBudgets]
}

type strayBudgets struct {
	view   *membership.View
	byEdge []budget
}

// forStrays returns the budget for seeking an owner's objects on other edges. Each view begins afresh.
func (u *untracked) forStrays(v *membership.View, owner *membership.Edge) *budget {
	b := u.strays.Load()
	if b == nil || b.view != v {
		b = &strayBudgets{v, make([]budget, len(v.Edges))}
		u.strays.Store(b)
	}
	return &b.byEdge[slices.Index(v.Edges, owner)]
}

// Hashing reports whether the cluster has untracked objects.
func (l *Locator) Hashing(v *membership.View) bool { return v.HasDisks && l.untracked.hashes.Load() }

// locateLone is for a request of no page. It mostly asks nobody.
func (l *Locator) locateLone(ctx context.Context, v *membership.View, r placement.Request) (_ *membership.Edge, source prometheus.Counter) {
	e, known := l.remembered(v, r)
	if e != nil {
		return e, l.byCache
	}
	owner, now := v.Owner(r.Object), store.Now()
	if known != 0 || l.untracked.listed.spend(now) {
		if l.coordinator.Load() == nil {
			e, source = v.Find(l.search(ctx, l.searches, r)), l.bySearch
		} else {
			e, source = v.Find(l.ask(ctx, r)), l.byCoordinator
		}
		if e != nil {
			if e != owner {
				l.untracked.listed.earn()
			}
			return e, source
		}
	}
	if strays := l.untracked.forStrays(v, owner); v.IsLeaving(r.Object) || strays.spend(now) {
		if e = v.Find(l.search(ctx, l.untracked.searches, r)); e != nil && e != owner {
			strays.earn()
			return e, l.bySearch
		}
	}
	return owner, l.byHash
}

// locateInPage is for a request of a page. An untracked object that it finds is tracked once its holder has served it.
func (l *Locator) locateInPage(ctx context.Context, v *membership.View, r placement.Request) (_ *membership.Edge, source prometheus.Counter) {
	e, source := l.locateListed(ctx, v, r)
	if now := store.Now(); e != nil && l.untracked.inPage.spend(now) {
		if holder := v.Find(l.search(ctx, l.untracked.searches, r)); holder != nil && holder.Key != e.Key {
			l.untracked.inPage.earn()
			l.locations.put(location{object: r.Object, page: r.Page, edge: holder.Key, at: now, settled: true})
			return holder, l.bySearch
		}
	}
	return e, source
}

// untrackedHoldersOf asks the edges that each object is likeliest to have hashed to, and prefers its owner.
func (l *Locator) untrackedHoldersOf(objects []uint64) map[uint64]*api.Member {
	v := l.Members.View()
	asked, owners := map[*membership.Edge][]uint64{}, map[uint64]string{}
	for _, object := range objects {
		owners[object] = v.Owner(object).Id
		for _, i := range placement.RendezvousOrder(object, v.Shares)[:min(len(v.Edges), maxCandidates)] {
			e := v.Edges[i]
			if e.GetDiskCapacity() == 0 && e.Id != owners[object] {
				continue // The coordinator knows all that it holds.
			}
			asked[e] = append(asked[e], object)
		}
	}
	return l.askEdges(asked, objects, true, func(object uint64, holder *api.Member) bool { return holder.Id == owners[object] })
}
