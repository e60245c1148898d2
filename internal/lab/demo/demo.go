// Package demo runs a cluster in front of a synthetic origin, on loopback, set
// up so that replaying a page set against it is comparable with simulating it.
package demo

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/loadgen/origin"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// Setup describes a demo cluster.
type Setup struct {
	Placement, Eviction string
	Edges               int
	Cache               sim.CacheSize
	OriginDelay         time.Duration
	// PagePull turns page pull on, if the capacity is in bytes. Its front tier comes out of that.
	PagePull bool
	// EdgeRate and MaxEdges, if set, prepare the coordinator for Autoscale.
	EdgeRate float64
	MaxEdges int
}

// Stage is a running cluster with its origin.
type Stage struct {
	*local.Cluster
	origin *runningOrigin
}

type runningOrigin struct {
	*origin.Origin
	address config.Origin
	stop    func() error
}

func startOrigin(ctx context.Context, set *pageset.Set, delay time.Duration) (*runningOrigin, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	o := &runningOrigin{Origin: origin.New(set, origin.Options{Delay: delay})}
	if o.address, err = config.ParseOrigin("http://" + listener.Addr().String()); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	// The origin outlives ctx, or the edges would log its loss on Ctrl-C.
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	served := make(chan error, 1)
	go func() { served <- o.Serve(serving, listener) }()
	o.stop = func() error { stop(); return <-served }
	return o, nil
}

// Start returns once the cluster is ready, with empty caches.
func Start(ctx context.Context, set *pageset.Set, setup Setup, log *slog.Logger) (_ *Stage, err error) {
	stage := new(Stage)
	if stage.origin, err = startOrigin(ctx, set, setup.OriginDelay); err != nil {
		return nil, err
	}
	if stage.Cluster, err = local.Start(ctx, setup.config(set, stage.origin.address), setup.Edges, log); err != nil {
		return nil, errors.Join(err, stage.origin.stop())
	}
	// As in the simulator, only the published rule knows the pages beforehand.
	if setup.Placement == "cooccur-basic" {
		if err := stage.AddPages(set); err != nil {
			return nil, errors.Join(err, stage.Close())
		}
	}
	return stage, nil
}

func (s Setup) config(set *pageset.Set, origin config.Origin) *config.Config {
	cfg := config.Default()
	cfg.Origin, cfg.Placement, cfg.Eviction = []config.Origin{origin}, s.Placement, s.Eviction
	cfg.TLSListen, cfg.Plans = "127.0.0.1:0", true
	if s.Cache.Unit == sim.Bytes {
		cfg.CapacityBodyBytes = s.Cache.Of(set)
	} else {
		cfg.CapacityObjects = s.Cache.Of(set)
	}
	// With a capacity of its own, memory bounds only the buffers. A slice this
	// large keeps an object in one entry.
	cfg.Memory, cfg.SliceSize = 1<<30, 64<<20
	if cfg.PagePull = s.PagePull && s.Cache.Unit == sim.Bytes; cfg.PagePull {
		const frontShare = 16 // as of an edge's memory
		cfg.FrontTier = config.Size(max(cfg.CapacityBodyBytes/frontShare, 1))
		cfg.CapacityBodyBytes -= cfg.CapacityBodyBytes / frontShare
	}
	cfg.EarlyHints = false // Only browsers use them.
	// All nodes and the client share a machine that the run keeps busy, where a
	// slow answer is no sign of failure.
	cfg.LocateTimeout, cfg.PeerTimeout = 5*time.Second, 10*time.Second
	if s.EdgeRate > 0 {
		cfg.AutoscaleRate, cfg.AutoscaleMax = s.EdgeRate, s.MaxEdges
		cfg.AutoscaleCooldown, cfg.WarmUp = StepLength, 2*StepLength
	}
	return &cfg
}

// Targets returns the edges' addresses, which speak every protocol.
func (s *Stage) Targets() []string { return targetsOf(s.Cluster) }

func targetsOf(c *local.Cluster) (targets []string) {
	for _, edge := range c.Edges() {
		targets = append(targets, "https://"+edge.Addrs().TLS)
	}
	return targets
}

// Moved returns how many objects the edges have reported copying from each other.
func (s *Stage) Moved(ctx context.Context) (uint64, error) {
	status, err := s.Coordinator().Status(ctx, &api.StatusRequest{})
	return status.GetTotal().GetMovedObjects(), err
}

// Close stops the cluster and the origin.
func (s *Stage) Close() error { return errors.Join(s.Cluster.Close(), s.origin.stop()) }
