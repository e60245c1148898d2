package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// A system is a kind of cluster.
type system struct {
	name string
	// placement is empty for nginx.
	placement                 string
	pagePull, prefetch, hints bool
	// given tells the coordinator the page set beforehand.
	given bool
	// bare runs every node as a process of its own, with no relay on any link.
	bare bool
	// steered sends each view to the edge that DNS names.
	steered bool
}

func (s system) isCovey() bool { return s.placement != "" }

// Each of the last four adds one thing to url-hash-bare, and the last is Covey's defaults.
var systems = []system{
	{name: "nginx"},
	{name: "url-hash", placement: "url-hash", pagePull: true, prefetch: true, hints: true},
	{name: "url-hash-bare", placement: "url-hash"},
	{name: "placement", placement: "cooccur"},
	{name: "placement-pull", placement: "cooccur", pagePull: true},
	{name: "placement-pull-hints", placement: "cooccur", pagePull: true, hints: true},
	{name: "covey", placement: "cooccur", pagePull: true, prefetch: true, hints: true},
}

func (b *bench) chosenSystems() []system {
	return slices.DeleteFunc(slices.Clone(systems), func(s system) bool { return !slices.Contains(b.systems, s.name) })
}

// A cluster is the running edges of a system.
type cluster interface {
	// addrs are where the edges take TLS.
	addrs() []string
	// counts returns the totals so far. They are zero if the system keeps none.
	counts() counts
	// settle returns once what earlier traffic has set off is over.
	settle(ctx context.Context) error
	close()
}

type counts struct{ peerTrips, pulledBytes, unusedBytes float64 }

// A stage is a cluster between an origin and the relays through which clients reach it.
type stage struct {
	*bench
	system
	cluster
	// machines is nil for a cluster in this process.
	machines *machines
	life     context.Context
	// targets lead to one edge each, and balancer to a random one for each connection.
	targets  []string
	balancer string

	// Links have no delay until delayed is set, and the first edge's have slowBy more once slowed is.
	delayed, slowed atomic.Bool
	originRequests  atomic.Int64
	prefetches      atomic.Int64 // among the origin's requests
	before          counts
}

// perform starts a cluster with empty caches, and ends it after the scene.
func (b *bench) perform(ctx context.Context, sys system, origin http.Handler, scene func(*stage) error) (err error) {
	defer debug.FreeOSMemory() // The next cluster should not pay for collecting this one.
	ctx, end := context.WithCancel(ctx)
	s := &stage{bench: b, system: sys, life: ctx}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.originRequests.Add(1); r.Header.Get("Sec-Purpose") == "prefetch" {
			s.prefetches.Add(1)
		}
		origin.ServeHTTP(w, r)
	}))
	defer server.Close()
	defer end()
	if s.cluster, err = s.start(server.Listener.Addr().String()); err != nil {
		return fmt.Errorf("starting %s: %w", sys.name, err)
	}
	defer s.close()
	if err := s.openToClients(); err != nil {
		return err
	}
	return scene(s)
}

func (s *stage) start(origin string) (_ cluster, err error) {
	if !s.bare {
		if origin, err = relay(s.life, fixed(origin), s.link(s.originRTT, notAnEdge)); err != nil {
			return nil, err
		}
	}
	switch {
	case !s.isCovey():
		return startNginx(s, origin)
	case s.bare:
		return startCoveyMachines(s, origin)
	}
	return startCovey(s, s.system, origin)
}

const notAnEdge = -1

// link is the way to an edge, counted from 0, or to something else.
func (s *stage) link(rtt time.Duration, edge int) link {
	return func(net.Addr) (total time.Duration) {
		if s.delayed.Load() {
			total = rtt
		}
		if edge == 0 && s.slowed.Load() {
			total += s.slowBy
		}
		return total
	}
}

func (s *stage) openToClients() (err error) {
	addrs := s.addrs()
	for edge, addr := range addrs {
		target, err := relay(s.life, fixed(addr), s.link(s.clientRTT, edge))
		if err != nil {
			return err
		}
		s.targets = append(s.targets, "https://"+target)
	}
	s.balancer, err = relay(s.life, func() string { return addrs[rand.N(len(addrs))] }, s.link(s.clientRTT, notAnEdge))
	return err
}

// performTogether is perform for several systems that run side by side.
func (b *bench) performTogether(ctx context.Context, systems []system, origin http.Handler, scene func([]*stage) error) error {
	if len(systems) == 0 {
		return scene(nil)
	}
	return b.perform(ctx, systems[0], origin, func(first *stage) error {
		return b.performTogether(ctx, systems[1:], origin, func(rest []*stage) error { return scene(append([]*stage{first}, rest...)) })
	})
}

// beginMeasuring turns the delays on, and starts the count that costs reads.
func (s *stage) beginMeasuring() error {
	err := s.settle(s.life)
	s.before = s.counts()
	s.originRequests.Store(0)
	s.delayed.Store(true)
	return err
}

// costs returns what the views since then have cost the cluster, as withCostColumns heads it.
func (s *stage) costs(views int) ([]string, error) {
	costs := []string{fmt.Sprintf("%.1f", float64(s.originRequests.Load())/float64(views)), "", ""}
	if !s.isCovey() {
		return costs, nil
	}
	err := s.settle(s.life)
	after := s.counts()
	costs[1] = fmt.Sprintf("%.1f", (after.peerTrips-s.before.peerTrips)/float64(views))
	if pulled := after.pulledBytes - s.before.pulledBytes; pulled > 0 {
		costs[2] = report.Percent((after.unusedBytes - s.before.unusedBytes) / pulled)
	}
	return costs, err
}

func withCostColumns(table *report.Table, title string, header ...string) {
	header = append(header, "origin requests/page", "peer trips/page", "pulled bytes unused")
	table.Title, table.Header = title, header
}

// await polls until a condition holds.
func await(ctx context.Context, what string, holds func() bool) error {
	for giveUp := time.After(time.Minute); !holds(); {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-giveUp:
			return fmt.Errorf("gave up waiting until %s", what)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// firstError keeps one error of many goroutines.
type firstError struct {
	once sync.Once
	err  error
}

func (f *firstError) note(err error) {
	if err != nil {
		f.once.Do(func() { f.err = err })
	}
}
