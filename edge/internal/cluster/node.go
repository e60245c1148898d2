// Package cluster is an edge's whole view of its cluster: who the other edges
// are, which of them serves an object, and what has been purged. It keeps one
// link to the coordinator, and does without it whenever it has to.
package cluster

import (
	"context"
	"iter"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/responder"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/wait"
)

// joinGrace is how long a new edge waits for a coordinator before it calls
// itself ready without one.
const joinGrace = 5 * time.Second

// Options are the parts of the edge that a Node works with.
type Options struct {
	Store    *store.Store
	Identity *identity.Identity
	// PeerAddr is where the edge takes other edges' HTTP requests.
	PeerAddr string
	// NameOf applies the site's key rules to a URL. It fails on an unknown host.
	NameOf func(rawURL string) (name string, err error)
	// Describe, if set, gives the edge's part of a status.
	Describe func() *api.DescribeResponse
	// WhyUncached, if set, tells why a name is not cached here, or returns "".
	WhyUncached func(name string) string
	// RoutesOf, if set, tells what the site's routes do with a name.
	RoutesOf func(name string) []string
	// ExplainQuery, if set, tells whether a table here answers a name with its query, or returns "".
	ExplainQuery func(name string) string
	// ChangeTable, if set, calls purge, and leaves the named table with a write's change applied if it can.
	ChangeTable func(name string, change []byte, purge func())
	// ForVisit, if set, chooses which of an object's entries page pull is sent.
	ForVisit func(*api.Visit, iter.Seq[*store.Entry]) []*store.Entry
	// Prefetch, if set, fetches an object for a visit, and gives hand the entry that page pull is sent, or nil.
	Prefetch func(visit *api.Visit, asset *api.Asset, hand func(*store.Entry) (taken bool))
	// Recalled, if set, is told of an object whose holder has a newer version.
	Recalled func(object uint64)
	Log      *slog.Logger
	Metrics  prometheus.Registerer

	// connect lets tests cut the node's gRPC connections.
	connect func(ctx context.Context, addr string) (net.Conn, error)
	// beforeLogged lets tests hold up the log's purges, as a slow store would.
	beforeLogged func()
}

// Node is an edge's membership of the cluster. It is safe for concurrent use.
type Node struct {
	Options
	cfg     config.Cluster
	metrics *metrics
	started store.Time

	gossip *gossip.Gossip
	server *grpc.Server
	dialer rpc.Dialer
	nodes  *rpc.Pool
	dns    *responder.Responder // nil unless asked for

	roster    roster
	view      atomic.Pointer[view]
	link      atomic.Pointer[link] // nil while there is no coordinator to ask
	locations *locations
	searches  *search
	untracked untracked
	reports   *reports
	purges    *follower
	writes    *invalidator
	orders    orders
	reserved  int64
	pullLimit int64
	// copies counts the transfers to peers that are under way, page pull aside, and copied is when the last ended.
	copies, copied atomic.Int64

	succession succession

	spares     atomic.Bool
	hashes     atomic.Bool  // as the last coordinator said
	purged     atomic.Int64 // when the last purge was applied
	draining   atomic.Bool
	drained    atomic.Bool
	leaving    atomic.Bool
	refusedAt  atomic.Pointer[time.Time]
	handedOver event
	unlinked   event // every coordinator known has been tried in vain

	life     context.Context
	stop     context.CancelFunc
	spawning sync.Mutex
	work     sync.WaitGroup
	closing  sync.Once
}

// Start joins the cluster. If a coordinator is found, it waits briefly to catch
// up with the purge log. The context bounds only the start.
func Start(ctx context.Context, cfg *config.Config, o Options) (*Node, error) {
	ln, err := rpc.Listen(cfg, o.Identity)
	if err != nil {
		return nil, err
	}
	n := &Node{
		Options: o, cfg: cfg.Cluster, started: store.Now(),
		server:     rpc.NewServer(cfg.ClusterName, o.Identity),
		dialer:     rpc.Dialer{Cluster: cfg.ClusterName, Identity: o.Identity, Connect: o.connect},
		locations:  newLocations(int64(cfg.Memory)),
		reports:    newReports(int64(cfg.Memory)),
		handedOver: newEvent(),
		unlinked:   newEvent(),
	}
	n.searches, n.writes, n.orders = newSearch(n, false), newInvalidator(n, int64(cfg.Memory)), newOrders(n)
	n.untracked.search, n.untracked.strays = newSearch(n, true), make(chan uint64, maxStrays)
	n.reports.countsObjects = cfg.CapacityObjects > 0
	n.pullLimit = max(int64(cfg.Memory), n.disk().Capacity) / 4
	n.spares.Store(true) // until a coordinator says otherwise
	n.nodes = rpc.NewPool(n.dialer)
	n.metrics = newMetrics(n)
	n.purges = newFollower(n)
	id := cfg.ID
	if id == "" {
		id = o.Store.EdgeID(gossip.DefaultID(cfg))
	}
	n.gossip, err = gossip.Start(ctx, cfg, gossip.Options{
		Self: &api.Member{
			Id: id, Role: api.Role_ROLE_EDGE, Capacity: o.Store.Stats().Capacity, DiskCapacity: new(n.disk().Capacity),
			GrpcAddress: ln.Addr().String(), PeerAddress: o.PeerAddr, PublicAddress: cfg.PublicAddress,
		},
		Identity: o.Identity, Log: o.Log, Version: n.purges.version, Heard: n.purges.heard,
	})
	if err != nil {
		ln.Close()
		return nil, err
	}
	n.run(context.WithoutCancel(ctx), ln)
	if n.dns, err = listenDNS(n, cfg); err != nil {
		n.Close()
		return nil, err
	}
	if len(n.coordinators()) > 0 {
		select {
		case <-n.purges.caughtUp.fired:
		case <-n.unlinked.fired:
		case <-time.After(joinGrace):
		case <-ctx.Done():
			n.Close()
			return nil, ctx.Err()
		}
	}
	return n, nil
}

func (n *Node) run(ctx context.Context, ln net.Listener) {
	n.life, n.stop = context.WithCancel(ctx)
	if size := n.locations.size() + n.reports.size() + n.writes.promises.size(); n.Store.Reserve(size) {
		n.reserved = size
	}
	n.refreshView()
	n.metrics.register(n.Metrics)
	n.Store.SetListener(n.reports)
	api.RegisterEdgeServiceServer(n.server, edgeService{n: n})
	api.RegisterHandOverServiceServer(n.server, handOverService{n: n})
	api.RegisterWriteServiceServer(n.server, n.writes)
	survey.Register(n.server, n.Describe)
	n.spawn(func() { _ = n.server.Serve(ln) })
	for _, job := range []func(){n.followGossip, n.keepLinked, n.purges.keepLease, n.writes.spread, n.writes.keepLogging, n.writes.keepRenewing, n.orders.dropMoved, n.searches.run, n.recallOutdated} {
		n.spawn(job)
	}
	n.spawn(n.purges.keepApplying)
	n.spawn(n.untracked.search.run)
	if n.disk().Capacity > 0 {
		n.spawn(n.followDisk)
		n.spawn(n.sendStraysHome)
	}
	for range pullers {
		n.spawn(n.orders.keepPulling)
	}
}

// spawn runs a job that Close will wait for, unless Close has been called.
func (n *Node) spawn(job func()) {
	n.spawning.Lock()
	defer n.spawning.Unlock()
	if n.life.Err() == nil {
		n.work.Go(job)
	}
}

// sleep reports whether the node is still running after d.
func (n *Node) sleep(d time.Duration) bool { return wait.For(n.life, d) == nil }

// ID returns the edge's name in the cluster.
func (n *Node) ID() string { return n.gossip.Self().Id }

// GossipAddr returns the address at which other nodes join this one.
func (n *Node) GossipAddr() string { return n.gossip.Self().GossipAddress }

// Ready reports whether the edge should be sent clients: it has caught up with
// the cluster or given up waiting for it, and is not leaving.
func (n *Node) Ready() bool {
	if n.draining.Load() || n.life.Err() != nil || n.refused() {
		return false
	}
	return n.purges.caughtUp.happened() || len(n.cfg.Join) == 0 || store.Now().Sub(n.started) > joinGrace
}

// Leave says goodbye and closes. Call it once the edge has stopped serving. It
// takes its own short time, since clients may have used up all of ctx's.
func (n *Node) Leave(ctx context.Context) {
	ctx = context.WithoutCancel(ctx)
	farewell, cancel := context.WithTimeout(ctx, n.cfg.PeerTimeout)
	defer cancel()
	n.writes.flush(farewell)
	n.leaving.Store(true)
	if l := n.link.Load(); l != nil {
		l.wake()
		select {
		case <-l.ended:
		case <-farewell.Done():
		}
	}
	n.gossip.Leave(ctx)
	n.Close()
}

// Close stops at once, as a crash would.
func (n *Node) Close() {
	n.closing.Do(func() {
		n.spawning.Lock()
		n.stop()
		n.spawning.Unlock()
		if n.dns != nil {
			_ = n.dns.Close() // It fails only if it has stopped already.
		}
		n.server.Stop()
		n.nodes.Close()
		n.gossip.Close()
		n.work.Wait()
		n.Store.Release(n.reserved)
	})
}

// An event happens once, and can be waited for.
type event struct {
	fired chan struct{}
	fire  func()
}

func newEvent() event {
	fired := make(chan struct{})
	return event{fired, sync.OnceFunc(func() { close(fired) })}
}

func (e event) happened() bool {
	select {
	case <-e.fired:
		return true
	default:
		return false
	}
}
