package membership

import (
	"slices"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

// Peer is another edge.
type Peer struct {
	ID string
	// Addr takes other edges' HTTP requests.
	Addr string
}

// A View is the edges at one moment. It never changes.
type View struct {
	Self  *Edge
	Edges []*Edge
	// Shares is Edges as rendezvous hashing wants them.
	Shares []placement.Edge
	byKey  map[uint64]*Edge
	// HasDisks and HasDraining are of any edge, and Mixed says that one is of a release that knows no disks.
	HasDisks, HasDraining, Mixed bool
}

// Edge is one edge of a View.
type Edge struct {
	*api.Member
	Key uint64 // the ID's hash, for tables that hold no pointers
	// Enrolled is false if the coordinator has a link to this node and none to that edge.
	Enrolled bool
	*health
}

// Bypassed reports whether the edge has failed, and not answered since.
func (e *Edge) Bypassed() bool { return e.failed.Load() }

// Peer names the edge to the request path.
func (e *Edge) Peer() Peer { return Peer{ID: e.Id, Addr: e.PeerAddress} }

// Run tells this process of an edge from its earlier and later ones.
func (e *Edge) Run() uint64 { return e.Key ^ uint64(e.StartedUnixNano) }

// ByRun returns the edge with a Run, or nil.
func (v *View) ByRun(run uint64) *Edge {
	if i := slices.IndexFunc(v.Edges, func(e *Edge) bool { return e.Run() == run }); i >= 0 {
		return v.Edges[i]
	}
	return nil
}

// Find returns the edge with a Key, or nil.
func (v *View) Find(key uint64) *Edge {
	if v == nil {
		return nil
	}
	return v.byKey[key]
}

// Owner hashes an object to one of the edges that work.
func (v *View) Owner(object uint64) *Edge {
	if e := v.Edges[placement.Rendezvous(object, v.Shares)]; !e.Bypassed() {
		return e
	}
	var working []*Edge
	var shares []placement.Edge
	for i, e := range v.Edges {
		if !e.Bypassed() {
			working, shares = append(working, e), append(shares, v.Shares[i])
		}
	}
	return working[placement.Rendezvous(object, shares)]
}

// IsLeaving reports whether an object's owner until now is draining.
func (v *View) IsLeaving(object uint64) bool {
	return v.HasDraining && v.Edges[placement.RendezvousOrder(object, v.Shares)[0]].Draining
}
