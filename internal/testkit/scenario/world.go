package scenario

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/local"
)

// WorldSetup describes several regions. The zero value is us, eu and ap, with one edge each and no delay.
type WorldSetup struct {
	Regions []string
	// Edges is the number in each region.
	Edges     int
	RoundTrip time.Duration
	// Configure changes the settings of every node of the region that cfg.Region names. A test that hangs a way
	// sets RegionTimeout, which is otherwise too long to wait for.
	Configure func(cfg *config.Config)
}

// World is several running regions with one origin.
//
//	w := scenario.StartWorld(t, scenario.WorldSetup{Edges: 2})
//	w.Origin.Reply("/a", "hello", "Cache-Control: max-age=60")
//	w.In("eu").Get("/a").Expect(200, "hello")
//	w.Cut("eu")
type World struct {
	*local.World
	Origin *Origin

	t   testing.TB
	log *logBuffer
}

// StartWorld starts regions that end with the test, and waits until all are linked.
func StartWorld(t testing.TB, setup WorldSetup) *World {
	t.Helper()
	w := &World{t: t, Origin: NewOrigin(t), log: newLog(t)}
	cfg := settings(w.Origin)
	if len(setup.Regions) == 0 {
		setup.Regions = []string{"us", "eu", "ap"}
	}
	for _, name := range setup.Regions {
		cfg.Regions = append(cfg.Regions, config.Region{Name: name})
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var err error
	w.World, err = local.StartWorld(ctx, &cfg, local.WorldSetup{Edges: max(setup.Edges, 1), RoundTrip: setup.RoundTrip, Configure: setup.Configure},
		slog.New(slog.NewTextHandler(w.log, nil)))
	if err != nil {
		t.Fatalf("starting the regions: %v", err)
	}
	t.Cleanup(func() {
		var edges []*local.Edge
		for _, name := range w.Names() {
			if c := w.Region(name); c != nil {
				edges = append(edges, c.Edges()...)
			}
		}
		_ = w.Close()
		(&Scenario{t: t}).awaitRelease(edges)
	})
	return w
}

// In returns the scenario of a running region, with a new client of its first edge.
func (w *World) In(region string) *Scenario {
	w.t.Helper()
	s := &Scenario{t: w.t, Cluster: w.Region(region), Origin: w.Origin, log: w.log}
	if s.Cluster == nil {
		w.t.Fatalf("region %s is not running", region)
	}
	s.Client = s.Via(s.Edge(0), HTTP1)
	return s
}

// Kill stops a region as a power cut would.
func (w *World) Kill(region string) { _ = w.KillRegion(region) }

// Restart brings back a region that was killed. It does not wait for the links.
func (w *World) Restart(region string) *Scenario {
	w.t.Helper()
	if _, err := w.StartRegion(w.t.Context(), region); err != nil {
		w.t.Fatalf("restarting %s: %v", region, err)
	}
	return w.In(region)
}

// AwaitLinked blocks until the running regions are linked, and have each other's purges. No way between them may be
// cut or hung.
func (w *World) AwaitLinked() {
	w.t.Helper()
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	if err := w.AwaitLinks(ctx); err != nil {
		w.t.Fatalf("gave up waiting until the regions are linked: %v", err)
	}
}
