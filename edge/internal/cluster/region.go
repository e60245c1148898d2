package cluster

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/region"
)

// Other regions' purges come by the coordinator's log, like any other. But a fetch from a shield could bring back
// what has been purged here and not yet there. So it says how far its sender has come, and a shield that is behind
// does not answer from its copy.

// shieldWait is how long a shield waits for a purge that the asker has had, which is usually on its way.
const shieldWait = 250 * time.Millisecond

// regions is how far an edge has come with the purges of all regions.
type regions struct {
	// lease is renewed as far as the coordinator has heard from every other region.
	lease  *lease
	writes *recentWrites
	// received is never behind the store, and applied is never ahead of it.
	received, applied atomic.Pointer[api.WorldPosition]

	mu       sync.Mutex
	advanced chan struct{} // closed and replaced when applied is
	// stuck has, by region, the position at which a wait for more has failed.
	stuck map[string]*api.LogPosition
}

// regionNews is what a batch says of the regions. It counts once the batch has been applied.
type regionNews struct {
	position *api.WorldPosition
	// The log had all of the other regions' purges up to heard, and all of this one's writes up to logged.
	heard, logged store.Time
}

func (earlier regionNews) then(later regionNews) regionNews {
	if later.position == nil {
		later.position = earlier.position
	}
	return regionNews{later.position, max(earlier.heard, later.heard), max(earlier.logged, later.logged)}
}

// receive comes before a message's purges can reach the store. whole is false if some of them are passed over.
func (r *regions) receive(l *link, in *api.LinkResponse, whole bool) (news regionNews) {
	p := in.Regions
	if r == nil || p == nil {
		return news
	}
	if r.received.Store(p.Position); p.CatchingUp {
		r.lease.doubt()
	}
	if p.Mark != 0 && l.mark.CompareAndSwap(nil, &mark{value: p.Mark, arrived: store.Now()}) {
		l.wake()
	}
	if !whole {
		return news
	}
	if p.Complete {
		news.position = p.Position
	}
	if p.RegionsLagNanos != nil {
		news.heard = store.Time(in.Heartbeat - *p.RegionsLagNanos)
	}
	if p.WritesLagNanos != nil {
		news.logged = store.Time(in.Heartbeat - *p.WritesLagNanos)
	}
	return news
}

func (r *regions) finish(news regionNews) {
	if r == nil {
		return
	}
	r.lease.renew(news.heard)
	raise(&r.writes.logged, news.logged)
	if news.position != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.applied.Store(news.position)
		close(r.advanced)
		r.advanced = make(chan struct{})
	}
}

// A Position is what a fetch from a shield says of the purges that its sender has applied.
type Position struct {
	// World goes with the fetch. It is nil if the edge has not heard from a coordinator.
	World *api.WorldPosition

	writes *Invalidator
	logged store.Time
}

// Position must be read after the fetch's FetchBegan. Any purge is then either in it, or applies to what is fetched.
func (n *Node) Position() Position {
	r := n.purges.regions
	if r == nil {
		return Position{}
	}
	logged := store.Time(r.writes.logged.Load()) // first, so that the position has those writes
	return Position{World: r.received.Load(), writes: n.Writes, logged: logged}
}

// Covers reports whether a shield that has come as far as p may answer for a name from its copy. It is false for a few
// seconds after a write in this region, until that is known to be in the log. Ask after the name's Claim.
func (p Position) Covers(name string) bool {
	if p.World == nil {
		return false
	}
	s := scopesOf(name)
	// A delegation is noted as it ends, so it is found by one test or the other.
	return !p.writes.delegations.covers(s) && !p.writes.recent.since(s, p.logged)
}

// CoversTags is Covers for the tags of the shield's answer, which are not known before it comes.
func (p Position) CoversTags(tags store.Tags) bool {
	return p.World != nil && !p.writes.recent.taggedSince(tags, p.logged)
}

// CatchUp reports whether this edge has applied every purge that the sender of a fetch had, and so may answer it from
// the store or from a fill under way. It waits briefly, unless that has failed and nothing has come since.
func (n *Node) CatchUp(ctx context.Context, asker *api.WorldPosition) bool {
	r := n.purges.regions
	if r == nil || asker == nil {
		return false
	}
	if len(slices.Collect(region.Lacking(r.applied.Load(), asker))) == 0 {
		return true
	}
	for giveUp, late := time.After(shieldWait), false; ; {
		advanced, behind := r.compare(asker, late)
		if advanced == nil {
			return !behind
		}
		select {
		case <-advanced:
		case <-giveUp:
			late = true
		case <-ctx.Done():
			return false
		}
	}
}

// compare returns a channel only if it is worth waiting on.
func (r *regions) compare(asker *api.WorldPosition, late bool) (advanced <-chan struct{}, behind bool) {
	const maxStuck = 256
	r.mu.Lock()
	defer r.mu.Unlock()
	own := r.applied.Load()
	for name := range region.Lacking(own, asker) {
		at := own.GetRegions()[name]
		if was, stuck := r.stuck[name]; stuck && proto.Equal(was, at) {
			return nil, true
		}
		if behind = true; late {
			if len(r.stuck) >= maxStuck {
				clear(r.stuck)
			}
			r.stuck[name] = at
		}
	}
	if !behind || late {
		return nil, behind
	}
	return r.advanced, true
}
