package cluster

import (
	"context"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Disks hold more than a coordinator can list. So an object of no page is untracked: it is held by its owner, the edge
// that it hashes to, and no table has it. There are three exceptions, which edges ask about while that pays:
//
//   - A request of no page may be for a page's object, which the coordinator knows of.
//   - A page may ask for an object that is untracked so far.
//   - After the edges have changed, an object may be a stray, still at its former owner.

const (
	// maxCandidates is how many edges are asked for an untracked object. Its former owner is among them unless the
	// cluster has grown severalfold at once.
	maxCandidates = 8
	maxStrays     = 1 << 12
)

type untracked struct {
	search *search
	// These are for the first two exceptions. Each edge of the view has the credit for its strays.
	listed, inPage credit
	// strays are those that were found here, on their way to their owners.
	strays chan uint64
}

// hashing reports whether the cluster has untracked objects.
func (n *Node) hashing(v *view) bool { return v.hasDisks && n.hashes.Load() }

// locateLone is for a request of no page. It mostly asks nobody.
func (n *Node) locateLone(ctx context.Context, v *view, r placement.Request) (_ *edge, source prometheus.Counter) {
	e, known := n.remembered(v, r)
	if e != nil {
		return e, n.metrics.byCache
	}
	owner, now := v.owner(r.Object), store.Now()
	if known != 0 || n.untracked.listed.spend(now) {
		if n.link.Load() == nil {
			e, source = v.find(n.searches.find(ctx, r)), n.metrics.bySearch
		} else {
			e, source = v.find(n.ask(ctx, r)), n.metrics.byCoordinator
		}
		if e != nil {
			if e != owner {
				n.untracked.listed.earn()
			}
			return e, source
		}
	}
	if v.isLeaving(r.Object) || owner.strays.spend(now) {
		if e = v.find(n.untracked.search.find(ctx, r)); e != nil && e != owner {
			owner.strays.earn()
			return e, n.metrics.bySearch
		}
	}
	return owner, n.metrics.byHash
}

// isLeaving reports whether an object's owner until now is draining.
func (v *view) isLeaving(object uint64) bool {
	return v.hasDraining && v.edges[placement.RendezvousOrder(object, v.shares)[0]].Draining
}

// locateInPage is for a request of a page. An untracked object that it finds is tracked once its holder has served it.
func (n *Node) locateInPage(ctx context.Context, v *view, r placement.Request) (_ *edge, source prometheus.Counter) {
	e, source := n.locateListed(ctx, v, r)
	if now := store.Now(); e != nil && n.untracked.inPage.spend(now) {
		if holder := v.find(n.untracked.search.find(ctx, r)); holder != nil && holder.key != e.key {
			n.untracked.inPage.earn()
			n.locations.put(location{object: r.Object, page: r.Page, edge: holder.key, at: now}, true)
			return holder, n.metrics.bySearch
		}
	}
	return e, source
}

// trackLinked has the objects tracked that pages have asked for. It takes pairs of a page and an object.
func (n *Node) trackLinked(links []uint64) {
	if n.view.Load().self.GetDiskCapacity() == 0 {
		return
	}
	for i := 1; i < len(links); i += 2 {
		if !n.Store.Tracked(links[i]) {
			n.Store.Track(links[i])
		}
	}
}

// untrackedHoldersOf asks the edges that each object is likeliest to have hashed to, and prefers its owner.
func (s *search) untrackedHoldersOf(objects []uint64) map[uint64]*api.Member {
	v := s.n.view.Load()
	asked, owners := map[*edge][]uint64{}, map[uint64]string{}
	for _, object := range objects {
		owners[object] = v.owner(object).Id
		for _, i := range placement.RendezvousOrder(object, v.shares)[:min(len(v.edges), maxCandidates)] {
			e := v.edges[i]
			if e.GetDiskCapacity() == 0 && e.Id != owners[object] {
				continue // The coordinator knows all that it holds.
			}
			asked[e] = append(asked[e], object)
		}
	}
	return s.canvass(asked, objects, func(object uint64, holder *api.Member) bool { return holder.Id == owners[object] })
}

// heldUntracked answers a search. A stray that is asked for is worth moving.
func (n *Node) heldUntracked(objects []uint64) []uint64 {
	if n.drained.Load() {
		return nil // Its listeners are about to close.
	}
	v, held := n.view.Load(), slices.DeleteFunc(n.held(objects), n.Store.Tracked)
	for _, id := range held {
		if !n.draining.Load() && v.owner(id) != v.self {
			wait.Offer(n.untracked.strays, id)
		}
	}
	return held
}

// sendStraysHome leaves the copies here to be evicted, since requests may still be reading them.
func (n *Node) sendStraysHome() {
	for {
		var strays []store.Holding
		select {
		case id := <-n.untracked.strays:
			strays = append(strays, store.Holding{ID: id, Requests: 1})
		case <-n.life.Done():
			return
		}
		for range min(len(n.untracked.strays), roundObjects-1) {
			strays = append(strays, store.Holding{ID: <-n.untracked.strays, Requests: 1})
		}
		ctx, cancel := context.WithTimeout(n.life, pullTimeout)
		n.giveToOwners(ctx, slices.DeleteFunc(strays, func(h store.Holding) bool { return n.Store.Tracked(h.ID) }), map[string]bool{})
		cancel()
	}
}
