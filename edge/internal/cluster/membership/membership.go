// Package membership knows who the edges of a cluster are, and which of them answer.
package membership

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// Options are what a List works with.
type Options struct {
	Pool        *rpc.Pool
	Jobs        *wait.Jobs
	Log         *slog.Logger
	PeerTimeout time.Duration
	Bypasses    prometheus.Counter
}

// List joins gossip to the coordinator's roster. The roster is ahead when edges come and go, and gossip is all
// there is without a coordinator. A List is usable once it has joined.
type List struct {
	Options
	Gossip  *gossip.Gossip
	view    atomic.Pointer[View]
	changed atomic.Int64

	mu       sync.Mutex
	enrolled map[string]*api.Member // nil without a link
	left     map[string]int64       // start times of edges that have said goodbye
}

// Join starts to gossip. The context bounds only the start.
func (l *List) Join(ctx context.Context, cfg *config.Config, o gossip.Options) (err error) {
	if l.Gossip, err = gossip.Start(ctx, cfg, o); err == nil {
		l.Refresh()
		l.Jobs.Go(l.followGossip)
	}
	return err
}

// View returns the edges as they are now.
func (l *List) View() *View { return l.view.Load() }

// Changed is when an edge last appeared, or the roster changed.
func (l *List) Changed() store.Time { return store.Time(l.changed.Load()) }

// Nodes returns all that gossip knows, coordinators included.
func (l *List) Nodes() gossip.Members {
	members, _ := l.Gossip.Members()
	return members
}

// Coordinators returns the likeliest leader first.
func (l *List) Coordinators() gossip.Members { return l.Nodes().Coordinators() }

// Conn returns the connection to an edge.
func (l *List) Conn(e *Edge) grpc.ClientConnInterface { return l.Pool.Conn(e.GrpcAddress) }

// Client calls an edge.
func (l *List) Client(e *Edge) api.EdgeServiceClient { return api.NewEdgeServiceClient(l.Conn(e)) }

// ID returns the edge's name in the cluster.
func (l *List) ID() string { return l.Gossip.Self().Id }

// Alone reports whether the edge knows of no other.
func (l *List) Alone() bool { return len(l.View().Edges) == 1 }

// Works reports whether an edge is in the cluster, and in use.
func (l *List) Works(id string) bool {
	e := l.View().Find(placement.ID(id))
	return e != nil && !e.Bypassed()
}

// PeerAddr is where other edges reach this one's peer port.
func (l *List) PeerAddr() string { return l.Gossip.Self().PeerAddress }

// PeerAddrs lists the peer ports of all edges, this one included, in the order of their IDs.
func (l *List) PeerAddrs() (addrs []string) {
	for _, e := range l.View().Edges {
		addrs = append(addrs, e.PeerAddress)
	}
	return addrs
}

// Edges counts the edges that this one knows to be alive, itself included.
func (l *List) Edges() int { return len(l.View().Edges) }

func (l *List) followGossip() {
	for {
		_, changed := l.Gossip.Members()
		l.Refresh()
		if wait.On(l.Jobs.Life, changed) != nil {
			return
		}
	}
}

// TakeRoster applies the changes that a coordinator has sent.
func (l *List) TakeRoster(in *api.LinkResponse) {
	l.mu.Lock()
	if l.enrolled == nil {
		l.enrolled = map[string]*api.Member{}
	}
	for _, id := range in.Lost {
		delete(l.enrolled, id)
	}
	for _, m := range in.Left {
		delete(l.enrolled, m.Id)
		l.left[m.Id] = m.StartedUnixNano
	}
	for _, m := range in.Joined {
		l.enrolled[m.Id] = m
	}
	l.mu.Unlock()
	l.Refresh()
	l.changed.Store(int64(store.Now()))
}

// ForgetRoster follows the end of a link.
func (l *List) ForgetRoster() {
	l.mu.Lock()
	l.enrolled = nil
	l.mu.Unlock()
	l.Refresh()
}

// Refresh makes a new View.
func (l *List) Refresh() {
	l.mu.Lock()
	defer l.mu.Unlock()
	members, self, stillLeft := l.Nodes(), l.Gossip.Self(), map[string]int64{}
	others := slices.DeleteFunc(slices.AppendSeq(members.Edges(), maps.Values(l.enrolled)), func(m *api.Member) bool {
		if l.left[m.Id] == m.StartedUnixNano {
			stillLeft[m.Id] = m.StartedUnixNano
			return true
		}
		return m.Id == self.Id
	})
	l.left = stillLeft

	old, v := l.View(), &View{byKey: map[uint64]*Edge{}}
	edges := gossip.Latest(append(others, self))
	capacities, withDisks := edges.Capacities()
	v.HasDisks, v.Mixed = edges.HaveDisks(), !withDisks
	for i, m := range edges {
		e := &Edge{Member: m, Key: placement.ID(m.Id), Enrolled: l.enrolled == nil, health: new(health)}
		if enrolled := l.enrolled[m.Id]; enrolled.GetStartedUnixNano() == m.StartedUnixNano {
			e.Enrolled = true
			if enrolled.Draining {
				e.Member = enrolled
			}
		}
		if was := old.Find(e.Key); was != nil && was.StartedUnixNano == m.StartedUnixNano {
			e.health = was.health
		} else {
			l.changed.Store(int64(store.Now()))
		}
		if m == self {
			v.Self = e
		}
		v.Edges, v.byKey[e.Key] = append(v.Edges, e), e
		v.Shares = append(v.Shares, placement.Edge{ID: e.Id, Capacity: capacities[i], Draining: e.Draining})
		v.HasDraining = v.HasDraining || e.Draining
	}
	l.view.Store(v)
	l.Pool.Retain(slices.AppendSeq(slices.Clone(members), maps.Values(l.enrolled)))
}
