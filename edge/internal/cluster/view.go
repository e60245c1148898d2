package cluster

import (
	"maps"
	"slices"
	"sync"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Peer is another edge.
type Peer struct {
	ID string
	// Addr takes other edges' HTTP requests.
	Addr string
}

// A view is the edges at one moment. It never changes.
type view struct {
	self  *edge
	edges []*edge
	// shares is edges as rendezvous hashing wants them.
	shares []placement.Edge
	byKey  map[uint64]*edge
	// hasDisks and hasDraining are of any edge, and mixed says that one is of a release that knows no disks.
	hasDisks, hasDraining, mixed bool
}

type edge struct {
	*api.Member
	key uint64 // the ID's hash, for tables that hold no pointers
	// enrolled is false if the coordinator has a link to this node and none to that edge.
	enrolled bool
	*health
	// strays is for seeking the objects that hash to this edge on others.
	strays credit
}

func (e *edge) peer() Peer { return Peer{ID: e.Id, Addr: e.PeerAddress} }

// roster is the coordinator's account of the edges. It is ahead of gossip when
// edges come and go, and gossip is all there is without a coordinator.
type roster struct {
	mu       sync.Mutex
	enrolled map[string]*api.Member // nil without a link
	left     map[string]int64       // start times of edges that have said goodbye
}

// PeerAddr is where other edges reach this one's peer port.
func (n *Node) PeerAddr() string { return n.gossip.Self().PeerAddress }

// PeerAddrs lists the peer ports of all edges, this one included, in the order of their IDs.
func (n *Node) PeerAddrs() (addrs []string) {
	for _, e := range n.view.Load().edges {
		addrs = append(addrs, e.PeerAddress)
	}
	return addrs
}

// Edges counts the edges that this one knows to be alive, itself included.
func (n *Node) Edges() int { return len(n.view.Load().edges) }

func (n *Node) followGossip() {
	for {
		_, changed := n.gossip.Members()
		n.refreshView()
		if wait.On(n.life, changed) != nil {
			return
		}
	}
}

func (n *Node) coordinators() gossip.Members {
	members, _ := n.gossip.Members()
	return members.Coordinators()
}

func (n *Node) takeRoster(in *api.LinkResponse) {
	r := &n.roster
	r.mu.Lock()
	if r.enrolled == nil {
		r.enrolled = map[string]*api.Member{}
	}
	for _, id := range in.Lost {
		delete(r.enrolled, id)
	}
	for _, m := range in.Left {
		delete(r.enrolled, m.Id)
		r.left[m.Id] = m.StartedUnixNano
	}
	for _, m := range in.Joined {
		r.enrolled[m.Id] = m
	}
	r.mu.Unlock()
	n.refreshView()
}

func (n *Node) forgetRoster() {
	n.roster.mu.Lock()
	n.roster.enrolled = nil
	n.roster.mu.Unlock()
	n.refreshView()
}

func (n *Node) refreshView() {
	r := &n.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	members, _ := n.gossip.Members()
	self, stillLeft := n.gossip.Self(), map[string]int64{}
	others := slices.DeleteFunc(slices.AppendSeq(members.Edges(), maps.Values(r.enrolled)), func(m *api.Member) bool {
		if r.left[m.Id] == m.StartedUnixNano {
			stillLeft[m.Id] = m.StartedUnixNano
			return true
		}
		return m.Id == self.Id
	})
	r.left = stillLeft

	old, v := n.view.Load(), &view{byKey: map[uint64]*edge{}}
	edges := gossip.Latest(append(others, self))
	capacities, withDisks := edges.Capacities()
	v.hasDisks, v.mixed = edges.HaveDisks(), !withDisks
	for i, m := range edges {
		e := &edge{Member: m, key: placement.ID(m.Id), enrolled: r.enrolled == nil, health: new(health)}
		if enrolled := r.enrolled[m.Id]; enrolled.GetStartedUnixNano() == m.StartedUnixNano {
			e.enrolled = true
			if enrolled.Draining {
				e.Member = enrolled
			}
		}
		if was := old.find(e.key); was != nil && was.StartedUnixNano == m.StartedUnixNano {
			e.health = was.health
		} else {
			n.locations.voidAll()
		}
		if m == self {
			v.self = e
		}
		v.edges, v.byKey[e.key] = append(v.edges, e), e
		v.shares = append(v.shares, placement.Edge{ID: e.Id, Capacity: capacities[i], Draining: e.Draining})
		v.hasDraining = v.hasDraining || e.Draining
	}
	n.view.Store(v)
	n.nodes.Retain(slices.AppendSeq(slices.Clone(members), maps.Values(r.enrolled)))
}

func (v *view) find(key uint64) *edge {
	if v == nil {
		return nil
	}
	return v.byKey[key]
}

// owner hashes an object to one of the edges that work.
func (v *view) owner(object uint64) *edge {
	if e := v.edges[placement.Rendezvous(object, v.shares)]; !e.failed.Load() {
		return e
	}
	var working []*edge
	var shares []placement.Edge
	for i, e := range v.edges {
		if !e.failed.Load() {
			working, shares = append(working, e), append(shares, v.shares[i])
		}
	}
	return working[placement.Rendezvous(object, shares)]
}

func (n *Node) client(e *edge) api.EdgeServiceClient {
	return api.NewEdgeServiceClient(n.nodes.Conn(e.GrpcAddress))
}
