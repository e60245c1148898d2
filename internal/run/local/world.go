package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/delay"
)

// World is several regions on loopback. Each reaches each other through a delay.Proxy of its own, which balances over
// that region's nodes. Its methods may be called concurrently.
type World struct {
	template config.Config
	setup    WorldSetup
	log      *slog.Logger
	ways     map[[2]string]*delay.Proxy // by the regions that they lead from and to

	mu       sync.Mutex
	clusters map[string]*Cluster // of the regions that are running
}

// WorldSetup is what a World needs beside its settings.
type WorldSetup struct {
	// Edges is the number in each region.
	Edges int
	// RoundTrip is the delay between any two regions.
	RoundTrip time.Duration
	// Configure, if set, changes the settings of one region, which cfg.Region names.
	Configure func(cfg *config.Config)
}

// StartWorld starts a Cluster for each of template's regions, whose addresses it fills in, and returns once all are
// linked. Each has its own folder in data_dir. If template has no secret, it makes one.
func StartWorld(ctx context.Context, template *config.Config, setup WorldSetup, log *slog.Logger) (_ *World, err error) {
	w := &World{template: *template, setup: setup, log: log, ways: map[[2]string]*delay.Proxy{}, clusters: map[string]*Cluster{}}
	w.template.Secret = cmp.Or(template.Secret, config.Secret(rand.Text()))
	defer func() {
		if err != nil {
			err = errors.Join(err, w.Close())
		}
	}()
	for _, from := range w.Names() {
		for _, to := range w.Names() {
			way, err := delay.Start(func() []string { return w.regionPorts(to) }, setup.RoundTrip)
			if err != nil {
				return nil, err
			}
			w.ways[[2]string{from, to}] = way
		}
	}
	for _, name := range w.Names() {
		if _, err := w.StartRegion(ctx, name); err != nil {
			return nil, err
		}
	}
	return w, w.AwaitLinks(ctx)
}

// Names returns the names of all regions, running or not.
func (w *World) Names() (names []string) {
	for _, r := range w.template.Regions {
		names = append(names, r.Name)
	}
	return names
}

// Region returns a region's cluster, or nil while it is not running.
func (w *World) Region(name string) *Cluster {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.clusters[name]
}

func (w *World) regionPorts(name string) (addrs []string) {
	if c := w.Region(name); c != nil {
		addrs = c.regionPorts()
	}
	return slices.DeleteFunc(addrs, func(addr string) bool { return addr == "" })
}

// StartRegion brings back a region that was killed, with its folders. It does not wait for the links.
func (w *World) StartRegion(ctx context.Context, name string) (*Cluster, error) {
	cfg := w.template
	if cfg.FindRegion(name) == nil || w.Region(name) != nil {
		return nil, fmt.Errorf("%s is not a region that is stopped", name)
	}
	cfg.Region, cfg.RegionListen, cfg.Regions = name, freePort, slices.Clone(cfg.Regions)
	for i, r := range cfg.Regions {
		cfg.Regions[i].Addresses = []string{w.Way(name, r.Name).Addr()}
	}
	if cfg.DataDir != "" {
		cfg.DataDir = filepath.Join(cfg.DataDir, name)
	}
	cfg.Disks = slices.Clone(cfg.Disks)
	for i := range cfg.Disks {
		cfg.Disks[i].Path = filepath.Join(cfg.Disks[i].Path, name)
	}
	if w.setup.Configure != nil {
		w.setup.Configure(&cfg)
	}
	c, err := Start(ctx, &cfg, w.setup.Edges, w.log.With("in", name))
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.clusters[name] = c
	return c, nil
}

// KillRegion stops all of a region's nodes without a word to the others.
func (w *World) KillRegion(name string) error {
	w.mu.Lock()
	c := w.clusters[name]
	delete(w.clusters, name)
	w.mu.Unlock()
	if c == nil {
		return nil
	}
	return c.Close()
}

// AwaitLinks waits until every running node is linked to every other running region, and each coordinator follows
// their purges. No way between them may be cut or hung.
func (w *World) AwaitLinks(ctx context.Context) error {
	running := slices.DeleteFunc(w.Names(), func(name string) bool { return w.Region(name) == nil })
	for _, name := range running {
		if err := w.Region(name).awaitRegions(ctx, running); err != nil {
			return fmt.Errorf("region %s: %w", name, err)
		}
	}
	return nil
}

// Way returns the proxy that carries the connections which one region makes to another.
func (w *World) Way(from, to string) *delay.Proxy { return w.ways[[2]string{from, to}] }

// Cut closes the connections between a region and some others, or all others if none is named, until Heal.
func (w *World) Cut(region string, others ...string) { w.between(region, others, (*delay.Proxy).Cut) }

// Hang is Cut, but the connections only fall silent.
func (w *World) Hang(region string, others ...string) { w.between(region, others, (*delay.Proxy).Hang) }

// Heal undoes Cut and Hang.
func (w *World) Heal(region string, others ...string) { w.between(region, others, (*delay.Proxy).Heal) }

func (w *World) between(region string, others []string, change func(*delay.Proxy)) {
	if len(others) == 0 {
		others = w.Names()
	}
	for _, other := range others {
		change(w.Way(region, other))
		change(w.Way(other, region))
	}
}

// Close stops every region at once.
func (w *World) Close() error {
	var errs []error
	for _, name := range w.Names() {
		errs = append(errs, w.KillRegion(name))
	}
	for _, way := range w.ways {
		way.Close()
	}
	return errors.Join(errs...)
}

func (c *Cluster) regionPorts() (addrs []string) {
	if coord := c.Coordinator(); coord != nil {
		addrs = append(addrs, coord.RegionAddr())
	}
	for _, e := range c.Edges() {
		addrs = append(addrs, e.Addrs().Region)
	}
	return addrs
}

func (c *Cluster) awaitRegions(ctx context.Context, regions []string) error {
	for _, e := range c.Edges() {
		if err := e.Edges().World.Await(ctx, regions); err != nil {
			return err
		}
	}
	if coord := c.Coordinator(); coord != nil {
		return coord.AwaitRegions(ctx, regions)
	}
	return nil
}
