// Package local runs Covey's roles in this process: one Server for the serve,
// edge and coordinator commands, or a whole Cluster on loopback for the demo
// and for tests.
package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/coordinator"
	"github.com/covey-cdn/covey/edge"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

const freePort = "127.0.0.1:0"

// Cluster is a coordinator and its edges on free loopback ports. Its methods
// may be called concurrently.
type Cluster struct {
	template config.Config
	log      *slog.Logger

	// changing serialises changes, so that each knows how many edges to await.
	changing sync.Mutex
	started  int // edges ever started, for their IDs

	mu          sync.Mutex
	coordinator *Coordinator
	edges       []*Edge
	admin       *admin.Server
}

// Edge is an edge with the settings and the metrics that are its own.
type Edge struct {
	*edge.Edge
	Config  *config.Config
	Metrics *prometheus.Registry
}

// Edges is the way to every edge of every region.
func (e *Edge) Edges() survey.Edges { return survey.From(e.Edge) }

// Coordinator is a coordinator with its metrics.
type Coordinator struct {
	*coordinator.Coordinator
	Metrics *prometheus.Registry
}

// Edges is the way to every edge of every region.
func (c *Coordinator) Edges() survey.Edges { return survey.From(c.Coordinator) }

// Start starts a coordinator and edges named e1, e2 and so on, and returns once
// all are linked. Each node gets a copy of template with addresses of its own
// (TLS and a region port too, if template has any) and its own folder in data_dir.
func Start(ctx context.Context, template *config.Config, edges int, log *slog.Logger) (*Cluster, error) {
	c := &Cluster{template: *template, log: log}
	// Clusters on one machine reuse each other's ports, and must not merge.
	c.template.ClusterName = rand.Text()
	err := c.StartCoordinator(ctx)
	for i := 0; i < edges && err == nil; i++ {
		_, err = c.startEdge(ctx)
	}
	if err == nil {
		err = c.awaitEdges(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Edges returns the running edges, oldest first.
func (c *Cluster) Edges() []*Edge {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.edges)
}

// Coordinator returns the coordinator, or nil while there is none.
func (c *Cluster) Coordinator() *Coordinator {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.coordinator
}

// nodeConfig returns the settings of a new node, seeded with every other.
func (c *Cluster) nodeConfig(id string, tweaks ...func(*config.Config)) *config.Config {
	cfg := c.template
	cfg.ID, cfg.Listen, cfg.Gossip, cfg.GRPCListen, cfg.PeerListen, cfg.Join = id, freePort, freePort, "", "", nil
	if cfg.TLSListen != "" {
		cfg.TLSListen = freePort
	}
	if cfg.RegionListen != "" {
		cfg.RegionListen = freePort
	}
	if coord := c.Coordinator(); coord != nil {
		cfg.Join = append(cfg.Join, coord.GossipAddr())
	}
	for _, e := range c.Edges() {
		cfg.Join = append(cfg.Join, e.Addrs().Gossip)
	}
	for _, tweak := range tweaks {
		tweak(&cfg)
	}
	if cfg.DataDir != "" && cfg.DataDir == c.template.DataDir {
		cfg.DataDir = filepath.Join(cfg.DataDir, cfg.ID)
	}
	if slices.Equal(cfg.Disks, c.template.Disks) {
		cfg.Disks = slices.Clone(cfg.Disks)
		for i := range cfg.Disks {
			cfg.Disks[i].Path = filepath.Join(cfg.Disks[i].Path, cfg.ID)
		}
	}
	return &cfg
}

// AddEdge starts one more edge and waits for the coordinator, if any, to link
// it. A tweak that sets an earlier edge's ID brings it back with its folder.
func (c *Cluster) AddEdge(ctx context.Context, tweaks ...func(*config.Config)) (*Edge, error) {
	c.changing.Lock()
	defer c.changing.Unlock()
	e, err := c.startEdge(ctx, tweaks...)
	if err != nil {
		return nil, err
	}
	return e, c.awaitEdges(ctx)
}

func (c *Cluster) startEdge(ctx context.Context, tweaks ...func(*config.Config)) (_ *Edge, err error) {
	c.started++
	e := &Edge{Config: c.nodeConfig(fmt.Sprint("e", c.started), tweaks...), Metrics: prometheus.NewRegistry()}
	if e.Edge, err = edge.Start(ctx, e.Config, c.log.With("node", e.Config.ID), e.Metrics); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.edges = append(c.edges, e)
	return e, nil
}

func (c *Cluster) awaitEdges(ctx context.Context) error {
	coord := c.Coordinator()
	if coord == nil {
		return nil
	}
	return coord.AwaitEdges(ctx, len(c.Edges()))
}

// DrainEdge stops an edge as SIGTERM would, and waits for the coordinator to
// see it gone.
func (c *Cluster) DrainEdge(ctx context.Context, e *Edge) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.forget(e)
	return errors.Join(e.Drain(ctx), c.awaitEdges(ctx))
}

// KillEdge stops an edge without a word to the others.
func (c *Cluster) KillEdge(e *Edge) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.forget(e)
	return e.Close()
}

func (c *Cluster) forget(gone *Edge) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.edges = slices.DeleteFunc(c.edges, func(e *Edge) bool { return e == gone })
}

// StartCoordinator replaces a killed coordinator, on a new address but with
// the same folder, and waits for every edge to link to it.
func (c *Cluster) StartCoordinator(ctx context.Context) (err error) {
	c.changing.Lock()
	defer c.changing.Unlock()
	if c.Coordinator() != nil {
		return errors.New("the coordinator is already running")
	}
	coord := &Coordinator{Metrics: prometheus.NewRegistry()}
	cfg := c.nodeConfig("coordinator")
	if coord.Coordinator, err = startCoordinator(ctx, cfg, c.log.With("node", cfg.ID), coord.Metrics); err != nil {
		return err
	}
	c.mu.Lock()
	c.coordinator = coord
	c.mu.Unlock()
	return c.awaitEdges(ctx)
}

// KillCoordinator stops the coordinator without a word to the edges.
func (c *Cluster) KillCoordinator() error {
	c.changing.Lock()
	defer c.changing.Unlock()
	c.mu.Lock()
	coord := c.coordinator
	c.coordinator = nil
	c.mu.Unlock()
	if coord == nil {
		return nil
	}
	return coord.Close()
}

var errNoCoordinator = errors.New("no coordinator is running")

// AddPages tells the coordinator the pages of a set, as the pages setting does.
func (c *Cluster) AddPages(set *pageset.Set) error {
	coord := c.Coordinator()
	if coord == nil {
		return errNoCoordinator
	}
	addPages(coord.Coordinator, set)
	return nil
}

// ServeAdmin serves the running coordinator's API and dashboard, and every
// node's metrics, until Close. It returns the bound address.
func (c *Cluster) ServeAdmin(addr string) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.coordinator == nil {
		return "", errNoCoordinator
	}
	if c.admin != nil {
		return c.admin.Addr(), nil
	}
	cfg := c.template
	cfg.Admin = addr
	server, err := admin.Listen(&cfg, prometheus.Gatherers{processRegistry(), prometheus.GathererFunc(c.gather)}, c.log)
	if err != nil {
		return "", err
	}
	server.Attach(c.coordinator)
	c.admin = server
	return server.Addr(), nil
}

// Close stops every node at once.
func (c *Cluster) Close() error {
	var errs []error
	c.mu.Lock()
	if c.admin != nil {
		errs = append(errs, c.admin.Close())
	}
	c.mu.Unlock()
	for _, e := range c.Edges() {
		errs = append(errs, c.KillEdge(e))
	}
	return errors.Join(append(errs, c.KillCoordinator())...)
}
