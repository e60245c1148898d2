// Package steering chooses the addresses that DNS gives a visitor: the nearest healthy region, and in it the site's
// homes. It also keeps whether the node's region is drained. Coordinators and edges use it alike.
package steering

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/responder"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/wait"
)

// Options are the parts of a node that steering works with.
type Options struct {
	// World is nil without regions.
	World  *region.World
	Gossip *gossip.Gossip
	Nodes  *rpc.Pool
	// Folder, unless empty, is where a drain is saved.
	Folder string
	// Listen, unless empty, is the responder's address, and ListenKey the setting that gave it.
	Listen, ListenKey string
	// Serves reports whether a host is one of the sites'.
	Serves func(host string) bool
	// Lead is a coordinator's own answer. It fails on standby.
	Lead func(context.Context, *api.SteerRequest) (*api.SteerResponse, error)
	Log  *slog.Logger
}

func (o *Options) members() gossip.Members {
	members, _ := o.Gossip.Members()
	return members
}

// Steering is one node's part in steering. It is safe for concurrent use.
type Steering struct {
	o     Options
	zone  responder.Zone
	dns   *responder.Responder // nil unless asked for
	atlas atomic.Pointer[atlas]

	own    ownEdges
	remote remoteEdges
	drain  drainRecord

	jobs *wait.Jobs
}

// New registers the service that other regions call, so it must come before the node's servers start.
func New(cfg *config.Config, o Options) (*Steering, error) {
	s := &Steering{o: o}
	s.own.o, s.drain.o, s.drain.timeout = &s.o, &s.o, cfg.RegionTimeout
	s.zone = responder.Zone{
		Serves: o.Serves, Steer: s.withinCluster, Servers: cfg.DNSServers, TTL: cfg.DNSTTL, MostAddresses: cfg.DNSAddresses,
	}
	if o.World != nil {
		s.zone.Steer, s.zone.BySubnet = s.amongRegions, true
		if err := s.Reload(cfg); err != nil {
			return nil, err
		}
		if err := s.drain.restore(); err != nil {
			return nil, err
		}
		api.RegisterSteeringServiceServer(o.World, service{s: s})
	}
	s.jobs = wait.NewJobs(context.Background())
	return s, nil
}

// Start binds the responder's address, if there is one.
func (s *Steering) Start() (err error) {
	if s.o.World != nil {
		s.jobs.Go(func() { s.drain.follow(s.jobs.Life) })
	}
	if s.o.Listen == "" {
		return nil
	}
	if s.dns, err = responder.Listen(s.o.Listen, s.zone); err != nil {
		return fmt.Errorf("%s: %w", s.o.ListenKey, err)
	}
	return nil
}

// Reload takes cfg's regions and its GeoIP file. On an error, the old ones stay.
func (s *Steering) Reload(cfg *config.Config) error {
	if s.o.World == nil || s.o.Listen == "" {
		return nil
	}
	geoIP, err := s.readGeoIP(cfg.GeoIP)
	if err != nil {
		return fmt.Errorf("geoip: %w", err)
	}
	next, err := newAtlas(cfg, geoIP)
	if err == nil {
		s.atlas.Store(next)
	}
	return err
}

// readGeoIP falls back on the database in use. Loading the settings has refused a damaged file already, and the node
// then applies its old settings again, which must succeed for its access log to be reopened.
func (s *Steering) readGeoIP(path string) (*maxminddb.Reader, error) {
	if path == "" {
		return nil, nil
	}
	db, err := config.ReadGeoIP(path)
	if old := s.atlas.Load(); err != nil && old != nil && old.geoIP != nil {
		s.o.Log.Warn("keeping the old GeoIP database", "error", err)
		return old.geoIP, nil
	}
	return db, err
}

// Addr returns the responder's address, or "" if there is none.
func (s *Steering) Addr() string {
	if s.dns == nil {
		return ""
	}
	return s.dns.Addr()
}

// Close stops answering. It takes nil.
func (s *Steering) Close() {
	if s == nil {
		return
	}
	defer s.jobs.Stop()()
	if s.dns != nil {
		_ = s.dns.Close() // It fails only if it has stopped already.
	}
}

type service struct {
	api.UnimplementedSteeringServiceServer
	s *Steering
}

func (v service) Homes(_ context.Context, in *api.HomesRequest) (*api.HomesResponse, error) {
	return &api.HomesResponse{Edges: v.s.own.of(in.Host)}, nil
}
