// Package coordinator serves placement to a cluster's edges over gRPC, and keeps
// its purge log. No request needs it: its directory is a hint, rebuilt from the
// edges' inventories.
//
// Only the covey command can start one, since the settings are internal. Other
// programs reach it through package api.
package coordinator

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/outline"
	"github.com/covey-cdn/covey/coordinator/internal/purgelog"
	"github.com/covey-cdn/covey/coordinator/internal/recent"
	"github.com/covey-cdn/covey/coordinator/internal/steer"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/steering"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const tickInterval = 100 * time.Millisecond

// Coordinator is a running coordinator: the leader, or with etcd a standby.
type Coordinator struct {
	surveyHandle

	cfg     config.Config
	log     *slog.Logger
	metrics *metrics
	started time.Time
	folder  string // empty without a data folder
	// inForce is cfg as the last reload left it.
	inForce atomic.Pointer[config.Config]
	sites   atomic.Pointer[config.Matcher]

	gossip   *gossip.Gossip
	server   *grpc.Server
	nodes    *rpc.Pool
	election *election     // nil without etcd
	world    *region.World // nil without regions
	steering *steering.Steering
	list     listKeeper

	life     context.Context
	stop     context.CancelFunc
	work     sync.WaitGroup
	stopping sync.Once

	mu        sync.Mutex
	placer    *placement.Placer
	term      *term // nil on standby
	pageNames *recent.Map[string]
	outlines  *outline.Book
	// given is the page set, kept only if traffic may not change the list.
	given map[uint64][]uint64
	homes *steer.Homes
	// directoryFull keeps its warning rare.
	directoryFull rate.Sometimes
	unsaved       bool // the list has changed since it was saved
	traffic       meter
	spread        spread
	scaler        scaler
	// changed is closed, and replaced, when an edge's standing changes.
	changed chan struct{}
}

// Start binds the coordinator's addresses and joins the cluster. The context
// bounds only the start.
func Start(ctx context.Context, cfg *config.Config, log *slog.Logger, reg prometheus.Registerer) (*Coordinator, error) {
	placer, err := placement.New(cfg.Placement, placementOptions(cfg))
	if err != nil {
		return nil, err
	}
	id, err := identity.Of(cfg)
	if err != nil {
		return nil, err
	}
	ln, err := rpc.Listen(cfg, id)
	if err != nil {
		return nil, err
	}
	c := &Coordinator{
		cfg: *cfg, log: log, started: time.Now(), placer: placer, changed: make(chan struct{}),
		server:    rpc.NewServer(cfg.ClusterName, id),
		nodes:     rpc.NewPool(rpc.Dialer{Cluster: cfg.ClusterName, Identity: id}),
		scaler:    newScaler(cfg),
		pageNames: newPageNames(),
		given:     map[uint64][]uint64{},

		directoryFull: rate.Sometimes{Interval: time.Minute},
	}
	c.life, c.stop = context.WithCancel(context.WithoutCancel(ctx))
	c.outlines = outline.New(min(cfg.MaxLinks, int(cfg.CoordinatorMemory/memoryPerOutlineLink)), func(object uint64) int64 { return c.placer.Size(object) })
	c.homes = steer.NewHomes(placer.Homes)
	c.list, c.surveyHandle = listKeeper{c: c}, survey.NewHandle(c.allEdges)
	if err = c.join(ctx, id, ln.Addr().String()); err == nil {
		err = c.openWorld(id, reg)
	}
	if err == nil {
		err = c.startSteering()
	}
	if err != nil {
		ln.Close()
		c.Close()
		return nil, err
	}
	c.metrics = newMetrics(c, reg)
	api.RegisterCoordinatorServiceServer(c.server, edgeService{c: c})
	api.RegisterControlServiceServer(c.server, controlService{c: c})
	c.inForce.Store(&c.cfg)
	survey.Register(c.server, c.describe)
	c.work.Go(func() { _ = c.server.Serve(ln) })
	c.world.Serve()
	c.work.Go(c.followGossip)
	c.work.Go(func() { c.every(tickInterval, c.tick) })
	c.work.Go(func() { c.every(saveInterval, c.list.saveOrWarn) })
	if c.election != nil {
		c.work.Go(func() { c.election.campaign(c) })
		c.work.Go(c.list.follow)
	}
	return c, nil
}

// join opens the stored state, and only then lets the cluster know of this node.
func (c *Coordinator) join(ctx context.Context, id *identity.Identity, grpcAddr string) (err error) {
	if c.cfg.DataDir != "" {
		c.folder = filepath.Join(c.cfg.DataDir, "coordinator")
		if err := os.MkdirAll(c.folder, 0o700); err != nil {
			return fmt.Errorf("data folder: %w", err)
		}
	}
	self := &api.Member{Id: cmp.Or(c.cfg.ID, gossip.DefaultID(&c.cfg)), Role: api.Role_ROLE_COORDINATOR, GrpcAddress: grpcAddr}
	if len(c.cfg.Etcd) > 0 {
		c.election, err = newElection(&c.cfg, c.log)
	} else {
		self.Term, err = 1, c.leadAlone()
	}
	if err != nil {
		return err
	}
	c.list.restore()
	c.gossip, err = gossip.Start(ctx, &c.cfg, gossip.Options{Self: self, Identity: id, Log: c.log})
	return err
}

func (c *Coordinator) leadAlone() error {
	if c.folder == "" {
		c.lead(purgelog.InMemory(c.cfg.PurgeLogRecords))
		return nil
	}
	log, err := purgelog.OpenFile(filepath.Join(c.folder, "purges.db"), c.cfg.PurgeLogRecords)
	if err == nil {
		c.lead(log)
	}
	return err
}

// ID returns the coordinator's name in the cluster.
func (c *Coordinator) ID() string { return c.gossip.Self().Id }

// GossipAddr returns the address at which other nodes join this one.
func (c *Coordinator) GossipAddr() string { return c.gossip.Self().GossipAddress }

// Ready reports whether the coordinator leads, or stands by to.
func (c *Coordinator) Ready() bool {
	return c.life.Err() == nil && (c.election == nil || c.election.standing())
}

// followGossip takes the members before it acts on them, so no change is missed.
// It runs on standby too, where calls to past leaders have left connections.
func (c *Coordinator) followGossip() {
	for {
		members, changed := c.gossip.Members()
		known := slices.Clone(members)
		c.mu.Lock()
		if c.term != nil {
			for _, s := range c.term.sessions {
				known = append(known, s.member)
			}
		}
		c.announce()
		c.mu.Unlock()
		c.nodes.Retain(known)
		if wait.On(c.life, changed) != nil {
			return
		}
	}
}

// every calls do at each interval, for as long as the coordinator runs.
func (c *Coordinator) every(interval time.Duration, do func(now time.Time)) {
	for now := range wait.Ticks(c.life, interval) {
		do(now)
	}
}

// tick does all that no message sets off.
func (c *Coordinator) tick(now time.Time) {
	if !c.lockIfLeading() {
		return
	}
	defer c.mu.Unlock()
	t := c.term
	t.ticks++
	c.dropSilent()
	if c.world != nil {
		c.tickRegions(now)
	}
	c.placeRoster()
	t.publishRoster()
	if c.placing() {
		c.placer.Tick(now.Sub(c.started))
		c.dispatchOrders()
		c.releaseDrained()
	}
	if t.ticks%ticksPerSample == 0 {
		c.sample(now)
		t.forgetDeparted(now)
	}
}

// announce wakes whoever waits on the edges' standing.
func (c *Coordinator) announce() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// await waits until done, which is called with the lock held, reports true.
func (c *Coordinator) await(ctx context.Context, done func() bool) error {
	for {
		c.mu.Lock()
		finished, changed := done(), c.changed
		c.mu.Unlock()
		if finished {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-c.life.Done():
			return errNotLeading
		}
	}
}

// Drain stops the coordinator in good order: it saves the learned list, and
// tells the cluster that it is leaving.
func (c *Coordinator) Drain(ctx context.Context) (err error) {
	c.stopping.Do(func() {
		c.endLog()
		c.sayGoodbye()
		if c.election != nil {
			c.election.withdraw(ctx)
		}
		c.gossip.Leave(ctx)
		c.release()
		err = c.list.save()
	})
	return err
}

// Close stops the coordinator at once, as a crash would.
func (c *Coordinator) Close() error {
	c.stopping.Do(func() {
		c.stopServing()
		c.release()
	})
	return nil
}

func (c *Coordinator) stopServing() {
	c.stop()
	c.server.Stop()
}

func (c *Coordinator) release() {
	c.steering.Close()
	if c.election != nil {
		c.election.client.Close()
	}
	c.world.Close()
	c.nodes.Close()
	c.work.Wait()
	if c.gossip != nil {
		c.gossip.Close()
	}
	c.stepDown()
}
