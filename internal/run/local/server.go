package local

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/coordinator"
	"github.com/covey-cdn/covey/edge"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
)

// Server is what one server command runs: an edge, a coordinator or both,
// behind one admin port. Its methods are for one goroutine.
type Server struct {
	cfg *config.Config
	log *slog.Logger

	edge        *edge.Edge               // nil in a coordinator
	coordinator *coordinator.Coordinator // nil in an edge
	admin       *admin.Server            // nil if the admin setting is empty
	// pairSecret keeps other local users out of a cluster that is one process.
	pairSecret config.Secret
	pairName   string

	configGood prometheus.Gauge
}

// StartServer starts the role's nodes. An error leaves nothing running.
func StartServer(ctx context.Context, role config.Role, cfg *config.Config, log *slog.Logger) (*Server, error) {
	s := &Server{cfg: cfg, log: log}
	if !role.Cluster {
		s.pairSecret, s.pairName = config.Secret(rand.Text()), rand.Text()
	}
	if err := s.start(ctx, role); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Server) start(ctx context.Context, role config.Role) (err error) {
	if role.Edge {
		if err := edge.CheckDisk(s.cfg); err != nil {
			return err
		}
	}
	registry := processRegistry()
	s.configGood = prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "covey_config_last_reload_successful",
		Help: "1 unless the last reload was refused.",
	})
	s.configGood.Set(1)
	registry.MustRegister(s.configGood)

	// The admin port comes first, so liveness probes pass while a disk tier loads.
	if s.cfg.Admin != "" {
		if s.admin, err = admin.Listen(s.cfg, registry, s.log); err != nil {
			return err
		}
	}
	var node admin.Node
	if role.Coordinator {
		if s.coordinator, err = startCoordinator(ctx, s.coordinatorConfig(s.cfg), s.coordinatorLog(), registry); err != nil {
			return err
		}
		node = &Coordinator{Coordinator: s.coordinator}
	}
	if role.Edge {
		if s.edge, err = edge.Start(ctx, s.edgeConfig(s.cfg), s.log, registry); err != nil {
			return err
		}
		node = &Edge{Edge: s.edge}
	}
	if role.Edge && role.Coordinator {
		if err := s.coordinator.AwaitEdges(ctx, 1); err != nil {
			return err
		}
	}
	if s.admin != nil {
		s.admin.Attach(node)
	}
	return nil
}

// Sockets returns the ports that clients connect to.
func (s *Server) Sockets() []syscall.Conn {
	if s.edge == nil {
		return nil
	}
	return s.edge.Sockets()
}

// paired returns cfg for one of two nodes that make a cluster by themselves.
func (s *Server) paired(cfg *config.Config) *config.Config {
	own := *cfg
	own.Gossip, own.Secret, own.AcceptSecret, own.DNSListen = freePort, s.pairSecret, "", ""
	if len(cfg.Regions) > 0 {
		own.Secret, own.AcceptSecret, own.DNSListen = cfg.Secret, cfg.AcceptSecret, cfg.DNSListen
	}
	own.ClusterName = s.pairName
	own.Join, own.Etcd = nil, nil
	own.Advertise, own.GRPCListen, own.PeerListen = "", "", ""
	return &own
}

func (s *Server) edgeConfig(cfg *config.Config) *config.Config {
	if s.pairSecret == "" {
		return cfg
	}
	own := s.paired(cfg)
	own.Join = []string{s.coordinator.GossipAddr()}
	own.RegionListen = "" // The coordinator has it, since that outlives the edge at shutdown.
	return own
}

func (s *Server) coordinatorConfig(cfg *config.Config) *config.Config {
	if s.pairSecret == "" {
		return cfg
	}
	own := s.paired(cfg)
	own.ID = "coordinator"
	// The list shares the edge's memory limit. At 300 bytes a link, this
	// keeps it to about 7% of it.
	const memoryPerLink = 4 * config.KiB
	// So does the directory, which would otherwise grow with the disk tier.
	own.MaxDirectory = max(int(own.Memory/memoryPerLink), 1)
	if own.Pages == "" {
		own.MaxLinks = min(own.MaxLinks, int(own.Memory/memoryPerLink))
	}
	return own
}

func (s *Server) coordinatorLog() *slog.Logger {
	if s.pairSecret == "" {
		return s.log
	}
	return s.log.With("role", "coordinator")
}

// Addresses returns the node's name and bound addresses, to be logged.
func (s *Server) Addresses() []slog.Attr {
	var attrs []slog.Attr
	add := func(key, value string) {
		if value != "" {
			attrs = append(attrs, slog.String(key, value))
		}
	}
	var gossip string
	if s.edge != nil {
		addrs := s.edge.Addrs()
		add("id", s.edge.ID())
		add("listen", addrs.HTTP)
		add("tls_listen", addrs.TLS)
		gossip = addrs.Gossip
	} else {
		add("id", s.coordinator.ID())
		gossip = s.coordinator.GossipAddr()
	}
	add("region", s.cfg.Region)
	if s.coordinator != nil {
		add("dns_listen", s.coordinator.DNSAddr())
		add("region_listen", s.coordinator.RegionAddr())
	} else {
		add("region_listen", s.edge.Addrs().Region)
	}
	if s.pairSecret == "" {
		add("gossip", gossip)
	}
	if s.admin != nil {
		add("admin", s.admin.Addr())
	}
	return attrs
}

// Reload applies the reloadable part of what load returns, and returns the
// settings now in force. On an error the old ones stay.
func (s *Server) Reload(load func() (*config.Config, error)) (*config.Config, error) {
	next, err := load()
	var needRestart []string
	if err == nil {
		next, needRestart = s.cfg.Reloaded(next)
		err = s.apply(next)
	}
	if err != nil {
		s.configGood.Set(0)
		// Applying the old settings again still reopens a rotated access log.
		if err := s.apply(s.cfg); err != nil {
			s.log.Warn("cannot reopen files", "error", err)
		}
		return nil, err
	}
	s.cfg = next
	s.configGood.Set(1)
	if s.admin != nil {
		s.admin.Reload(next)
	}
	if len(needRestart) > 0 {
		s.log.Warn("some changes take a restart", "settings", needRestart)
	}
	return next, nil
}

func (s *Server) apply(cfg *config.Config) error {
	if s.edge == nil {
		return s.coordinator.Reload(cfg)
	}
	if err := s.edge.Reload(s.edgeConfig(cfg)); err != nil || s.coordinator == nil || cfg.Region == "" {
		return err
	}
	return s.coordinator.Reload(s.coordinatorConfig(cfg))
}

// Drain turns readiness off, serves on for drain_delay, then stops gracefully
// within drain_timeout.
func (s *Server) Drain(ctx context.Context) error {
	if s.admin != nil {
		s.admin.Draining()
		defer s.admin.Close()
	}
	var errs []error
	if s.edge != nil {
		ctx, cancel := context.WithTimeout(ctx, s.cfg.DrainDelay+s.cfg.DrainTimeout)
		defer cancel()
		errs = append(errs, s.edge.Drain(ctx))
	}
	if s.coordinator != nil {
		errs = append(errs, s.coordinator.Drain(ctx)) // each of its steps has a short bound
	}
	return errors.Join(errs...)
}

// Yield is Drain for a restart. It returns once a successor can have the ports, the data folder and the node's name.
// If requests are still under way then, finish waits for them, within drain_timeout, and writes among them are passed
// on over successor. Otherwise finish is nil.
func (s *Server) Yield(ctx context.Context, successor net.Conn) (finish func() error, err error) {
	if s.edge == nil {
		return nil, s.Drain(ctx)
	}
	if s.admin != nil {
		s.admin.Draining()
		defer s.admin.Close()
	}
	ctx, cancel := context.WithTimeout(ctx, s.cfg.DrainDelay+s.cfg.DrainTimeout)
	rest, err := s.edge.Yield(ctx, successor)
	if s.coordinator != nil {
		err = errors.Join(err, s.coordinator.Drain(context.WithoutCancel(ctx)))
	}
	if rest == nil {
		cancel()
		return nil, err
	}
	return func() error {
		defer cancel()
		return rest()
	}, err
}

// Succeed takes the other end of the connection that an earlier process gave to Yield.
func (s *Server) Succeed(predecessor net.Conn) {
	if s.edge != nil {
		s.edge.Succeed(predecessor)
	}
}

// Close stops at once.
func (s *Server) Close() error {
	var errs []error
	if s.edge != nil {
		errs = append(errs, s.edge.Close())
	}
	if s.coordinator != nil {
		errs = append(errs, s.coordinator.Close())
	}
	if s.admin != nil {
		errs = append(errs, s.admin.Close())
	}
	return errors.Join(errs...)
}
