// Package locate finds the edge that serves an object: from recent answers, the coordinator, a search or a hash.
package locate

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Options are what a Locator works with.
type Options struct {
	Members                    *membership.List
	Jobs                       *wait.Jobs
	Memory                     int64
	LocateTimeout, PeerTimeout time.Duration
	// NameOf applies the site's key rules to a URL.
	NameOf func(rawURL string) (name string, err error)
	// Held is this edge's own answer to a search.
	Held    func(objects []uint64, untrackedOnly bool) []uint64
	Lookups *prometheus.CounterVec
}

// Locator is safe for concurrent use.
type Locator struct {
	Options
	byCache, byCoordinator, byMemory, bySearch, byHash prometheus.Counter

	locations   *locations
	coordinator atomic.Pointer[Coordinator] // nil while there is none to ask
	searches    *Questions
	untracked   untracked
}

// Coordinator is what a Locator uses of a link.
type Coordinator struct {
	Client    api.CoordinatorServiceClient
	Questions *Questions
}

// New returns a Locator without a coordinator.
func New(o Options) *Locator {
	by := o.Lookups.WithLabelValues
	l := &Locator{
		Options: o, locations: newLocations(o.Memory),
		byCache: by("recent_answer"), byCoordinator: by("coordinator"), byMemory: by("old_answer"), bySearch: by("search"), byHash: by("hash"),
	}
	l.searches, l.untracked.searches = l.startSearch(l.HoldersOf, l.locations), l.startSearch(l.untrackedHoldersOf, nil)
	return l
}

// Bytes returns the memory that remembered answers take.
func (l *Locator) Bytes() int64 { return l.locations.size() }

// Use sets the coordinator to ask, which may be nil.
func (l *Locator) Use(c *Coordinator) { l.coordinator.Store(c) }

// Forget drops the answers about an object that has moved.
func (l *Locator) Forget(object uint64) { l.locations.forget(object) }

// Take reads what a coordinator's message says of where objects are.
func (l *Locator) Take(from *Coordinator, in *api.LinkResponse) error {
	if in.Welcome != nil {
		l.untracked.hashes.Store(in.Welcome.Hashes)
	}
	for _, object := range in.Moved {
		l.Forget(object)
	}
	if err := from.Questions.answer(in.Answers, l.locations); err != nil {
		return err
	}
	for i, now := 0, store.Now(); i+1 < len(in.Planned); i += 2 {
		l.locations.put(location{page: in.Planned[i], object: in.Planned[i+1], edge: l.Members.View().Self.Key, at: now})
	}
	return nil
}

// Locate tells where a request that missed here is served: by a peer, or by
// this edge. It ignores r.Asker.
func (l *Locator) Locate(ctx context.Context, r placement.Request) (peer membership.Peer, remote bool) {
	v := l.Members.View()
	if len(v.Edges) == 1 {
		return membership.Peer{}, false
	}
	locate := l.locateListed
	if l.Hashing(v) {
		if locate = l.locateInPage; r.Page == 0 {
			locate = l.locateLone
		}
	}
	e, source := locate(ctx, v, r)
	if e == nil || e.Bypassed() {
		e, source = l.Members.View().Owner(r.Object), l.byHash
	}
	source.Inc()
	if e.Key == v.Self.Key {
		return membership.Peer{}, false
	}
	return e.Peer(), true
}

// locateListed tries a recent answer, the coordinator, an older answer and the other edges, in that order.
func (l *Locator) locateListed(ctx context.Context, v *membership.View, r placement.Request) (_ *membership.Edge, source prometheus.Counter) {
	e, known := l.remembered(v, r)
	if e != nil {
		return e, l.byCache
	}
	answer := l.ask(ctx, r)
	v = l.Members.View()
	if e = v.Find(answer); e != nil {
		return e, l.byCoordinator
	}
	if e = usable(v, known); e != nil {
		return e, l.byMemory
	}
	return v.Find(l.search(ctx, l.searches, r)), l.bySearch
}

// Knows reports whether Locate would answer without asking.
func (l *Locator) Knows(r placement.Request) bool {
	v := l.Members.View()
	e, _ := l.remembered(v, r)
	return e != nil || len(v.Edges) == 1
}

// remembered returns the edge of a current answer, or else the key in the last one.
func (l *Locator) remembered(v *membership.View, r placement.Request) (e *membership.Edge, known uint64) {
	known, current := l.locations.get(r.Object, r.Page, l.Members.Changed(), store.Now())
	// What a draining edge holds is on the move, so each request asks afresh.
	if e = v.Find(known); !current || e == nil || !e.Enrolled || e.Draining {
		return nil, known
	}
	return e, known
}

// usable returns the edge that an old answer named, if it is still a good one.
func usable(v *membership.View, key uint64) *membership.Edge {
	if e := v.Find(key); e != nil && !e.Draining && !e.Bypassed() {
		return e
	}
	return nil
}

// ask returns the key of the edge that the coordinator names, or 0.
func (l *Locator) ask(ctx context.Context, r placement.Request) uint64 {
	if c := l.coordinator.Load(); c != nil {
		return c.Questions.Ask(ctx, r, l.LocateTimeout)
	}
	return 0
}
