// Package gossip keeps a node's view of which nodes are in its cluster. It runs
// memberlist, and adds what that leaves out: seeds are dialled again until a
// split cluster is whole, and a node may return under its ID at a new address.
package gossip

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
)

// Options are what a node brings to gossip besides its settings.
type Options struct {
	// Self describes the node. Start fills in the gossip address, the start
	// time, and the host of addresses bound to every interface.
	Self     *api.Member
	Identity *identity.Identity
	Log      *slog.Logger
	// Version, if set, is sent in answer to each probe, and Heard is given the
	// answers of others. Neither may block.
	Version func() []byte
	Heard   func(version []byte)
}

// environment is what tests replace.
type environment struct {
	probeInterval  time.Duration
	rejoinInterval time.Duration
	lookup         func(ctx context.Context, network, host string) ([]netip.Addr, error)
	reachable      func(addr string) bool
}

// Gossip is one node's membership.
type Gossip struct {
	log   *slog.Logger
	env   environment
	seeds []string
	list  *memberlist.Memberlist
	view  *view

	// announcing is held while memberlist is told about this node, which it
	// must not be after its shutdown.
	announcing sync.Mutex
	closed     bool

	// tried lets Start return. Others may be calling this node as soon as one seed has answered.
	tried func()
	seek  chan struct{}
	stop  context.CancelFunc
	done  sync.WaitGroup
}

// Start binds the gossip address, and waits until a seed answers or all have been tried. It is no error if
// none answers: they are tried again for as long as the node runs.
func Start(ctx context.Context, cfg *config.Config, o Options) (*Gossip, error) {
	return start(ctx, cfg, o, environment{
		probeInterval:  time.Second,
		rejoinInterval: 5 * time.Second,
		lookup:         net.DefaultResolver.LookupNetIP,
		reachable:      func(string) bool { return true },
	})
}

func start(ctx context.Context, cfg *config.Config, o Options, env environment) (*Gossip, error) {
	if err := o.Identity.CheckBind("gossip", cfg.Gossip); err != nil {
		return nil, err
	}
	seeds, err := parseSeeds(cfg.Join)
	if err != nil {
		return nil, err
	}
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	g := &Gossip{log: o.Log, env: env, seeds: seeds, seek: make(chan struct{}, 1), stop: stop}
	if err := g.create(ctx, life, cfg, o); err != nil {
		stop()
		return nil, fmt.Errorf("gossip: %w", err)
	}
	tried := make(chan struct{})
	g.tried = sync.OnceFunc(func() { close(tried) })
	g.done.Go(func() { g.keepJoined(life) })
	select {
	case <-tried:
		return g, nil
	case <-ctx.Done():
		g.Close()
		return nil, ctx.Err()
	}
}

func (g *Gossip) create(ctx, life context.Context, cfg *config.Config, o Options) error {
	logger := log.New(debugWriter{g.log}, "", 0)
	network, advertised, err := listen(ctx, cfg, g.env, logger)
	if err != nil {
		return err
	}
	self := describe(o.Self, advertised)
	for _, addr := range []*string{&self.GrpcAddress, &self.PeerAddress} {
		if cfg.Detour != nil && *addr != "" {
			*addr = cfg.Detour(*addr)
		}
	}
	if size := proto.Size(self); size > memberlist.MetaMaxSize-updateRoom {
		_ = network.Shutdown()
		return fmt.Errorf("this node's id and addresses take %d bytes, and there is room for %d", size, memberlist.MetaMaxSize-updateRoom)
	}
	g.view = newView(self, g.log)

	c := memberlist.DefaultLANConfig()
	c.Name = bootName(self)
	c.Label = cfg.ClusterName
	if keys := o.Identity.GossipKeys(); len(keys) > 0 {
		c.Keyring, _ = memberlist.NewKeyring(keys, keys[0]) // fails only on a key's length
	}
	c.Transport = &transport{NetTransport: network, life: life, reachable: g.env.reachable}
	c.AdvertiseAddr, c.AdvertisePort = advertised.Addr().String(), int(advertised.Port())
	c.Logger = logger
	c.TCPTimeout = 3 * time.Second
	c.ProbeInterval, c.ProbeTimeout, c.GossipInterval = g.env.probeInterval, g.env.probeInterval/2, g.env.probeInterval/5
	c.PushPullInterval = 15 * g.env.probeInterval
	c.SuspicionMaxTimeoutMult = 3
	c.EnableCompression = false // its tables cost more than the few bytes they save
	c.Delegate, c.Events = g.view, g.view
	if o.Version != nil {
		c.Ping = versions{o.Version, o.Heard}
	}
	if g.list, err = memberlist.Create(c); err != nil {
		_ = network.Shutdown()
	}
	return err
}

// updateRoom is kept free in a node's description for its numbers to grow.
const updateRoom = 21

func describe(self *api.Member, advertised netip.AddrPort) *api.Member {
	self = proto.CloneOf(self)
	self.StartedUnixNano = time.Now().UnixNano()
	self.GossipAddress = advertised.String()
	for _, addr := range []*string{&self.GrpcAddress, &self.PeerAddress} {
		if bound, err := netip.ParseAddrPort(*addr); err == nil && bound.Addr().IsUnspecified() {
			*addr = netip.AddrPortFrom(advertised.Addr(), bound.Port()).String()
		}
	}
	return self
}

// bootName is new with each start, because memberlist refuses a name that
// returns at another address.
func bootName(m *api.Member) string {
	return m.GetId() + "@" + strconv.FormatInt(m.GetStartedUnixNano(), 36)
}

// Self returns this node's description, which the caller must not change.
func (g *Gossip) Self() *api.Member { return g.view.self.Load() }

// Members returns the live nodes, this one included, and a channel that is
// closed when they next change. The caller must not change them.
func (g *Gossip) Members() (Members, <-chan struct{}) { return g.view.members() }

// Update changes this node's description. The others hear of it shortly.
func (g *Gossip) Update(change func(*api.Member)) {
	g.announcing.Lock()
	defer g.announcing.Unlock()
	self := proto.CloneOf(g.Self())
	change(self)
	g.view.self.Store(self)
	if !g.closed {
		// The only error is that the broadcast is still under way.
		_ = g.list.UpdateNode(time.Nanosecond)
	}
}

// Leave tells the others that this node is going on purpose, and closes.
func (g *Gossip) Leave(ctx context.Context) {
	g.Update(func(m *api.Member) { m.Draining = true })
	// A few rounds reach enough nodes to carry the news on.
	wait := 3 * g.env.probeInterval / 5
	g.announcing.Lock()
	if !g.closed && ctx.Err() == nil {
		// Only Draining tells the others a departure from a death, and memberlist
		// drops an update that is still queued when the node leaves.
		_ = g.list.UpdateNode(wait)
		_ = g.list.Leave(wait)
	}
	g.announcing.Unlock()
	g.Close()
}

// Close stops gossiping without a word, as a crash would.
func (g *Gossip) Close() {
	g.stop()
	g.done.Wait()
	g.announcing.Lock()
	defer g.announcing.Unlock()
	g.closed = true
	g.view.quiet.Store(true)
	_ = g.list.Shutdown() // never fails
}

type versions struct {
	own   func() []byte
	heard func([]byte)
}

func (v versions) AckPayload() []byte { return v.own() }

func (v versions) NotifyPingComplete(_ *memberlist.Node, _ time.Duration, payload []byte) {
	if len(payload) > 0 {
		v.heard(payload)
	}
}

// debugWriter takes memberlist's log, whose errors are routine in a cluster
// where nodes come and go.
type debugWriter struct{ log *slog.Logger }

func (w debugWriter) Write(line []byte) (int, error) {
	w.log.Debug("gossip", "detail", strings.TrimSpace(string(line)))
	return len(line), nil
}
