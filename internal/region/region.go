// Package region joins a node to the other regions of its CDN. It keeps a link to each, and serves the region port,
// on which their calls arrive.
package region

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
)

// Options are the parts of a node that a World works with.
type Options struct {
	Identity *identity.Identity
	// Server is the node's server for its own cluster, and Nodes its connections to that.
	Server *grpc.Server
	Nodes  *rpc.Pool
	// Self and Members are the node's gossip. They are not called before Serve.
	Self    func() *api.Member
	Members func() gossip.Members
	// Status and Explain answer for the node's own region.
	Status  func(context.Context, *api.StatusRequest) (*api.StatusResponse, error)
	Explain func(context.Context, *api.ExplainRequest) (*api.ExplainResponse, error)
	Log     *slog.Logger
	// Metrics may be nil.
	Metrics prometheus.Registerer

	// lookup lets tests stand in for DNS.
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// World is a node's view of all regions. It is safe for concurrent use. Without regions it is nil, and its methods
// do nothing.
type World struct {
	o       Options
	name    string
	timeout time.Duration
	port    *grpc.Server
	ln      net.Listener // nil without region_listen

	life context.Context
	stop context.CancelFunc
	work sync.WaitGroup

	reloading sync.Mutex
	list      atomic.Pointer[list]
}

// A list is the regions as one configuration has them.
type list struct {
	regions []config.Region
	links   []*Link
	sites   *config.Matcher
	// replaced is closed when a reload has made another.
	replaced chan struct{}
}

// Open binds the region port, if the node has one, and begins to link to the other regions. Services may be
// registered until Serve.
func Open(cfg *config.Config, o Options) (w *World, err error) {
	if cfg.Region == "" {
		return nil, nil
	}
	if !o.Identity.HasSecret() {
		return nil, fmt.Errorf("region %s needs the cluster secret", cfg.Region)
	}
	if o.lookup == nil {
		o.lookup = net.DefaultResolver.LookupNetIP
	}
	w = &World{o: o, name: cfg.Region, timeout: cfg.RegionTimeout}
	if cfg.RegionListen != "" {
		if w.ln, err = rpc.ListenRegion(cfg.RegionListen); err != nil {
			return nil, fmt.Errorf("region_listen: %w", err)
		}
	}
	w.life, w.stop = context.WithCancel(context.Background())
	w.port = rpc.NewRegionServer(w.name, o.Identity, w.relay)
	api.RegisterRegionServiceServer(w.port, service{w: w})
	w.list.Store(&list{replaced: make(chan struct{})})
	w.Reload(cfg)
	if o.Metrics != nil {
		_ = o.Metrics.Register(collector{w}) // In `covey serve`, the first of the two nodes speaks for both.
	}
	return w, nil
}

// RegisterService has this node answer other regions' calls of a service: those that reach its own region port,
// and those that a node without the service passes on. It makes a World a grpc.ServiceRegistrar.
func (w *World) RegisterService(desc *grpc.ServiceDesc, impl any) {
	if w == nil {
		return
	}
	w.o.Server.RegisterService(desc, impl)
	if !slices.Contains(leadersServices, desc.ServiceName) {
		w.port.RegisterService(desc, impl)
	}
}

// Serve begins to answer on the region port.
func (w *World) Serve() {
	if w != nil && w.ln != nil {
		w.work.Go(func() { _ = w.port.Serve(w.ln) })
	}
}

// Reload takes cfg's regions and sites. A link whose addresses are unchanged stays as it is.
func (w *World) Reload(cfg *config.Config) {
	if w == nil {
		return
	}
	w.reloading.Lock()
	defer w.reloading.Unlock()
	if w.life.Err() != nil {
		return
	}
	old, next := w.list.Load(), &list{regions: cfg.Regions, sites: cfg.Matcher(), replaced: make(chan struct{})}
	for _, r := range cfg.Regions {
		if r.Name == w.name {
			continue
		}
		l := w.Link(r.Name)
		if l == nil || !slices.Equal(l.addresses, r.Addresses) {
			l = startLink(w, r)
		}
		next.links = append(next.links, l)
	}
	w.list.Store(next)
	close(old.replaced)
	for _, l := range old.links {
		if !slices.Contains(next.links, l) {
			l.stop()
		}
	}
}

// Name returns the node's own region, or "" without regions.
func (w *World) Name() string {
	if w == nil {
		return ""
	}
	return w.name
}

// Addr returns the address of the region port, or "" if there is none.
func (w *World) Addr() string {
	if w == nil || w.ln == nil {
		return ""
	}
	return w.ln.Addr().String()
}

// Regions returns all regions, the node's own included, in the file's order. The caller must not change them.
func (w *World) Regions() []config.Region {
	if w == nil {
		return nil
	}
	return w.list.Load().regions
}

// Links returns the link to each other region, and a channel that is closed at the next reload.
func (w *World) Links() ([]*Link, <-chan struct{}) {
	if w == nil {
		return nil, nil
	}
	list := w.list.Load()
	return list.links, list.replaced
}

// Link returns the link to a region. It is nil for the node's own, and for a name that is not listed.
func (w *World) Link(region string) *Link {
	links, _ := w.Links()
	for _, l := range links {
		if l.name == region {
			return l
		}
	}
	return nil
}

// Close ends the links, and the calls on the region port.
func (w *World) Close() {
	if w == nil {
		return
	}
	w.reloading.Lock()
	w.stop()
	w.reloading.Unlock()
	if w.port.Stop(); w.ln != nil {
		w.ln.Close() // in case it was never served
	}
	w.work.Wait()
}

// Beat is the time between the signs of life that regions give each other.
func (w *World) Beat() time.Duration {
	return max(min(w.timeout/4, 750*time.Millisecond), time.Millisecond)
}

// Patience is how many beats of silence make region_timeout. Counting beats keeps a stall of this process from being
// blamed on the other side.
func (w *World) Patience() int32 { return int32(w.timeout / w.Beat()) }

// Await waits until each of the named regions is serving. The node's own may be among them.
func (w *World) Await(ctx context.Context, names []string) error {
	for _, name := range names {
		for l := w.Link(name); l != nil && !l.Health().Serving(); l = w.Link(name) {
			if err := wait.For(ctx, 5*time.Millisecond); err != nil {
				return errors.Join(fmt.Errorf("region %s: %w", name, err), l.Health().Err)
			}
		}
	}
	return nil
}
