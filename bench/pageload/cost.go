package main

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// measureCost sends the same views to each system in turn, and looks from outside at what they cost it.
func (b *bench) measureCost(ctx context.Context, table *report.Table) error {
	if err := b.covey.Build(ctx, b.folder); err != nil {
		return err
	}
	site := newSite(b.set, b.blockingScripts)
	ideal, err := sim.Run(ctx, sim.Draw(site.asServed(), b.warmViews+b.views, b.theta, b.seed), sim.Config{
		Placement: "url-hash", Eviction: "lru", Edges: b.edges, Cache: sim.CacheSize{Unit: sim.Bytes, Fixed: b.cacheBytes},
		Skip: b.warmViews, RespectUncacheable: true,
	}, nil)
	if err != nil {
		return err
	}
	table.Title = fmt.Sprintf("Cost of %d views after %d. An ideal LRU leaves %s of the requests and %s of the bytes to the origin.",
		b.views, b.warmViews, report.Percent(ideal.OriginRatio), report.Percent(ideal.ByteOriginRatio))
	table.Header = []string{
		"System", "Arrival", "CPU ms a view", "CPU ÷ first row", "Coordinator's ms", "Bytes between nodes",
		"Origin requests ÷ LRU", "Origin bytes ÷ LRU", "Disk writes ÷ LRU's misses", "Footprint", "CPU skew",
	}
	var first time.Duration
	for _, sys := range b.chosenSystems() {
		for _, arrival := range b.arrivals {
			if sys.bare, sys.steered = true, arrival == "steered"; sys.steered && sys.placement != "cooccur" {
				continue
			}
			c, err := b.costOf(ctx, sys, site)
			if err != nil {
				return fmt.Errorf("%s, %s arrival: %w", sys.name, arrival, err)
			}
			if first == 0 {
				first = c.cpu
			}
			perView := func(d time.Duration) string { return fmt.Sprintf("%.1f", d.Seconds()*1e3/float64(b.views)) }
			coordinator := ""
			if sys.isCovey() {
				coordinator = perView(c.coordinatorCPU)
			}
			addRow(table, "`"+sys.name+"`", arrival, perView(c.cpu), over(c.cpu, first), coordinator, over(c.between, c.bytes),
				over(float64(c.originRequests), ideal.OriginRatio*float64(c.requests)), over(float64(c.originBytes), ideal.ByteOriginRatio*float64(c.bytes)),
				over(float64(c.written), ideal.ByteOriginRatio*float64(c.bytes)), over(c.footprint, (b.cacheBytes+b.memory)*int64(b.edges)), over(c.busiestCPU*time.Duration(b.edges), c.cpu-c.coordinatorCPU))
		}
	}
	return nil
}

func over[N ~int64 | float64](part, whole N) string {
	if whole == 0 {
		return "–"
	}
	return fmt.Sprintf("%.2f", float64(part)/float64(whole))
}

// cost is what the measured views were, and what they took.
type cost struct {
	requests, bytes                 int64
	originRequests, originBytes     int64
	between, footprint, written     int64
	cpu, coordinatorCPU, busiestCPU time.Duration
}

func (b *bench) costOf(ctx context.Context, sys system, site *site) (c cost, err error) {
	var originBytes atomic.Int64
	origin := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { site.ServeHTTP(countingWriter{w, &originBytes}, r) })
	err = b.perform(ctx, sys, origin, func(s *stage) error {
		if _, err := s.visit(site, b.warmViews, b.seed); err != nil {
			return err
		}
		m := s.machines
		betweenBefore, err := m.subnet.BytesBetweenNodes(ctx)
		if err != nil {
			return err
		}
		s.originRequests.Store(0)
		originBytes.Store(0)
		cpuBefore, writtenBefore := m.cpu(), m.Family().IO().ToDevice
		v, err := s.visitFrom(site, b.warmViews, b.views, b.seed)
		if err != nil {
			return err
		}
		for i, used := range m.cpu() {
			if used -= cpuBefore[i]; i < len(cpuBefore)-m.edges {
				c.coordinatorCPU = used
			} else {
				c.busiestCPU = max(c.busiestCPU, used)
			}
			c.cpu += used
		}
		c.requests, c.bytes, c.originRequests, c.originBytes = int64(v.requests), v.bytes, s.originRequests.Load(), originBytes.Load()
		c.footprint, c.written = m.footprint(), m.Family().IO().ToDevice-writtenBefore
		c.between, err = m.subnet.BytesBetweenNodes(ctx)
		c.between -= betweenBefore
		return err
	})
	return c, err
}

// cpu returns each node's time so far.
func (m *machines) cpu() (times []time.Duration) {
	for _, p := range m.Processes {
		times = append(times, p.Family().CPU())
	}
	return times
}

func (m *machines) footprint() int64 {
	total := m.Family().Private()
	for _, cache := range m.caches {
		total += folderSize(cache)
	}
	return total
}

type countingWriter struct {
	http.ResponseWriter
	bytes *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.bytes.Add(int64(n))
	return n, err
}
