// Package cluster is an edge's whole view of its cluster: who the other edges
// are, which of them serves an object, and what has been purged. It keeps one
// link to the coordinator, and does without it whenever it has to.
//
// The link, the purge log and writes' invalidations depend on each other, and are here. The rest is in the folders.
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
	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/move"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/steering"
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
	// Services, if set, registers more of what the edge does for its cluster. Its calls may come before Start returns.
	Services func(grpc.ServiceRegistrar)
	// RegionServices, if set, registers what the edge does for other regions. Their calls may come before Start returns.
	RegionServices func(grpc.ServiceRegistrar)
	Log            *slog.Logger
	Metrics        prometheus.Registerer

	// connect lets tests cut the node's gRPC connections.
	connect func(ctx context.Context, addr string) (net.Conn, error)
	// beforeLogged lets tests hold up the log's purges, as a slow store would.
	beforeLogged func()
}

// Node starts and stops the parts of an edge that face the cluster. It is safe for concurrent use.
type Node struct {
	Options
	Members   *membership.List
	Link      *Linker
	Reports   *Reports
	Locator   *locate.Locator
	Transfers *transfer.Service
	Writes    *Invalidator
	// World is nil without regions.
	World    *region.World
	Steering *steering.Steering
	purges   *follower
	mover    *move.Mover

	cfg config.Cluster
	// disk is the store's as the cluster sees it: none, if capacity is not counted in bytes.
	disk     func() store.Disk
	server   *grpc.Server
	jobs     *wait.Jobs
	reserved int64
	closing  sync.Once
}

// Start joins the cluster. If a coordinator is found, it waits briefly to catch
// up with the purge log. The context bounds only the start.
func Start(ctx context.Context, cfg *config.Config, o Options) (*Node, error) {
	ln, err := rpc.Listen(cfg, o.Identity)
	if err != nil {
		return nil, err
	}
	n := assemble(wait.NewJobs(ctx), cfg, o)
	id := cfg.ID
	if id == "" {
		id = o.Store.EdgeID(gossip.DefaultID(cfg))
	}
	err = n.Members.Join(ctx, cfg, gossip.Options{
		Self: &api.Member{
			Id: id, Role: api.Role_ROLE_EDGE, Capacity: o.Store.Stats().Capacity, DiskCapacity: new(n.disk().Capacity),
			GrpcAddress: ln.Addr().String(), PeerAddress: o.PeerAddr, PublicAddress: cfg.PublicAddress,
		},
		Identity: o.Identity, Log: o.Log, Version: n.purges.version, Heard: n.purges.heard,
	})
	if err != nil {
		ln.Close()
		n.jobs.Stop()()
		return nil, err
	}
	n.World, err = region.Open(cfg, region.Options{
		Identity: o.Identity, Server: n.server, Nodes: n.Members.Pool, Log: o.Log, Metrics: o.Metrics,
		Self: n.Members.Gossip.Self, Members: n.Members.Nodes, Status: n.regionStatus, Explain: n.regionExplain,
	})
	if err == nil {
		n.Steering, err = n.newSteering(cfg)
	}
	if err != nil {
		ln.Close()
		n.Close()
		return nil, err
	}
	n.run(ln)
	if err := n.Steering.Start(); err != nil {
		n.Close()
		return nil, err
	}
	if len(n.Members.Coordinators()) > 0 {
		select {
		case <-n.purges.caughtUp.fired:
		case <-n.Link.unlinked.fired:
		case <-time.After(joinGrace):
		case <-ctx.Done():
			n.Close()
			return nil, ctx.Err()
		}
	}
	return n, nil
}

func assemble(jobs *wait.Jobs, cfg *config.Config, o Options) *Node {
	n := &Node{Options: o, cfg: cfg.Cluster, disk: o.Store.Disk, server: rpc.NewServer(cfg.ClusterName, o.Identity), jobs: jobs}
	if cfg.CapacityObjects > 0 {
		n.disk = func() store.Disk { return store.Disk{} }
	}
	memory, timeout, m := int64(cfg.Memory), cfg.PeerTimeout, newMetrics(o.Metrics)
	dialer := rpc.Dialer{Cluster: cfg.ClusterName, Identity: o.Identity, Connect: o.connect}
	purger := &purger{store: o.Store, nameOf: o.NameOf, log: o.Log, applied: m.purges}
	n.Members = &membership.List{Options: membership.Options{Pool: rpc.NewPool(dialer), Jobs: jobs, Log: o.Log, PeerTimeout: timeout, Bypasses: m.bypasses}}
	n.Reports = newReports(memory, cfg.CapacityObjects > 0, m)
	n.Writes = &Invalidator{
		members: n.Members, purger: purger, jobs: jobs, log: o.Log, metrics: m, peerTimeout: timeout, changeTable: o.ChangeTable,
		linked: func() bool { return n.Link.link.Load() != nil }, toLog: n.Purge,
		waiting: make(chan write), backlog: newBacklog(memory), agreements: newAgreements(),
	}
	if cfg.Region != "" {
		n.Writes.recent = &recentWrites{unsettled: map[store.Time]int{}}
	}
	n.Writes.delegations = &delegations{
		recent: n.Writes.recent, members: n.Members, store: o.Store, jobs: jobs, peerTimeout: timeout, reclaims: m.reclaims, own: n.Writes,
		byScope: map[uint64][]*delegation{}, unshared: lossy.New[uint32](1 << 10), shared: make([]atomic.Uint32, min(max(memory>>11, 1<<8), 1<<22)),
	}
	n.purges = newFollower(o, cfg.PurgeLease, purger, n.Writes, jobs, m.drops)
	if cfg.Region != "" {
		n.Writes.backlog.serveRegions(n.purges.heartbeat)
	}
	n.Transfers = &transfer.Service{
		Store: o.Store, Members: n.Members, Jobs: jobs, PeerTimeout: timeout, Position: n.purges.position.Load, ForVisit: o.ForVisit, Prefetch: o.Prefetch,
	}
	n.mover = move.Start(move.Options{
		Store: o.Store, Members: n.Members, Transfers: n.Transfers, Jobs: jobs, Log: o.Log, PeerTimeout: timeout, MaxBytes: max(memory, n.disk().Capacity) / 4,
		Arrived: n.Reports.moved, Dropped: func(object uint64) { n.Locator.Forget(object) }, Failures: m.failedPulls,
	})
	n.Locator = locate.New(locate.Options{
		Members: n.Members, Jobs: jobs, Memory: memory, LocateTimeout: cfg.LocateTimeout, PeerTimeout: timeout, NameOf: o.NameOf, Held: n.mover.Held, Lookups: m.lookups,
	})
	n.Link = &Linker{
		store: o.Store, disk: n.disk, members: n.Members, locator: n.Locator, mover: n.mover, purges: n.purges, reports: n.Reports,
		dialer: dialer, jobs: jobs, log: o.Log, peerTimeout: timeout, handedOver: newEvent(), unlinked: newEvent(),
	}
	return n
}

func (n *Node) run(ln net.Listener) {
	if size := n.Locator.Bytes() + n.Reports.told.Bytes() + n.Writes.delegations.size() + n.Writes.recent.size(); n.Store.Reserve(size) {
		n.reserved = size
	}
	n.registerGauges()
	n.Store.Holdings.SetListener(n.Reports)
	api.RegisterEdgeServiceServer(n.server, edgeService{n: n})
	api.RegisterHandOverServiceServer(n.server, n.mover)
	api.RegisterWriteServiceServer(n.server, n.Writes)
	survey.Register(n.server, n.Describe)
	n.Edges().Register()
	if n.Services != nil {
		n.Services(n.server)
	}
	if n.World != nil && n.RegionServices != nil {
		n.RegionServices(n.World)
	}
	n.World.Serve()
	n.jobs.Go(func() { _ = n.server.Serve(ln) }, n.Link.keepLinked, n.purges.keepLease, n.purges.keepApplying,
		n.Writes.spread, n.Writes.keepLogging, n.Writes.keepRenewing, func() { n.Writes.recall(n.Reports.outdated) })
	if n.disk().Capacity > 0 {
		n.jobs.Go(n.followDisk)
	}
}

// ID returns the edge's name in the cluster.
func (n *Node) ID() string { return n.Members.ID() }

// ChangedSince reports whether there has been a purge, or a change among the edges.
func (n *Node) ChangedSince(t store.Time) bool {
	return max(store.Time(n.purges.purger.last.Load()), n.Members.Changed()) >= t
}

// GossipAddr returns the address at which other nodes join this one.
func (n *Node) GossipAddr() string { return n.Members.Gossip.Self().GossipAddress }

// Ready reports whether the edge should be sent clients: it has caught up with
// the cluster or given up waiting for it, and is not leaving.
func (n *Node) Ready() bool {
	if n.Link.draining.Load() || n.jobs.Life.Err() != nil || n.Link.refused() {
		return false
	}
	return n.purges.caughtUp.happened() || len(n.cfg.Join) == 0 || store.Now().Sub(n.purges.started) > joinGrace
}

// Drain announces that the edge is leaving, and waits for other edges to copy what is most valuable: its pages on the
// coordinator's orders, and beside them its untracked objects. It leaves half of ctx's time for the edge's own connections.
func (n *Node) Drain(ctx context.Context) {
	defer n.mover.Drained()
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	v := n.Members.View()
	hasUntracked := n.Locator.Hashing(v) && v.Self.GetDiskCapacity() > 0 && len(v.Edges) > 1
	if hasUntracked && v.Mixed {
		n.mover.Enlist(maxHoldings / 2) // That bounds what a drain adds to the directory.
	}
	n.Link.draining.Store(true)
	n.Members.Gossip.Update(func(m *api.Member) { m.Draining = true })
	n.Members.Refresh()
	l := n.Link.link.Load()
	if l != nil {
		l.wake()
	}
	if hasUntracked {
		n.mover.HandOverUntracked(ctx)
	}
	if l != nil {
		select {
		case <-n.Link.handedOver.fired:
			n.Transfers.AwaitCopies(ctx)
		case <-l.ended:
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		n.Log.Warn("leaving before all was handed over; the least valuable objects are left")
	}
}

// Leave says goodbye and closes. Call it once the edge has stopped serving. It
// takes its own short time, since clients may have used up all of ctx's.
func (n *Node) Leave(ctx context.Context) {
	ctx = context.WithoutCancel(ctx)
	farewell, cancel := context.WithTimeout(ctx, n.cfg.PeerTimeout)
	defer cancel()
	n.Writes.flush(farewell)
	n.Link.leaving.Store(true)
	if l := n.Link.link.Load(); l != nil {
		l.wake()
		select {
		case <-l.ended:
		case <-farewell.Done():
		}
	}
	n.Members.Gossip.Leave(ctx)
	n.Close()
}

// Close stops at once, as a crash would.
func (n *Node) Close() {
	n.closing.Do(func() {
		awaitJobs := n.jobs.Stop()
		n.Steering.Close()
		n.World.Close()
		n.server.Stop()
		n.Members.Pool.Close()
		n.Members.Gossip.Close()
		awaitJobs()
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

// followDisk tells the other edges when a device is lost, so that fewer objects hash to this one.
func (n *Node) followDisk() {
	for range wait.Ticks(n.jobs.Life, time.Second) {
		if capacity := n.disk().Capacity; capacity != n.Members.Gossip.Self().GetDiskCapacity() {
			n.Members.Gossip.Update(func(m *api.Member) { m.DiskCapacity = &capacity })
		}
	}
}
