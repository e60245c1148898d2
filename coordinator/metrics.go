package coordinator

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/api"
)

type metrics struct {
	decisions      prometheus.Counter
	purges         prometheus.Counter
	unacknowledged prometheus.Counter
	purgeSeconds   prometheus.Histogram
	// These are nil without regions.
	regionPurges, regionDrops prometheus.Counter
}

func newMetrics(c *Coordinator, reg prometheus.Registerer) *metrics {
	const prefix = "covey_coordinator_"
	m, factory := new(metrics), promauto.With(reg)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	// A gauge reads 0 on standby, so the greatest across coordinators is the leader's.
	gauge := func(name, help string, labels prometheus.Labels, read func() float64) {
		opts := prometheus.GaugeOpts{Name: prefix + name, Help: help, ConstLabels: labels}
		factory.NewGaugeFunc(opts, func() float64 {
			if !c.lockIfLeading() {
				return 0
			}
			defer c.mu.Unlock()
			return read()
		})
	}
	m.decisions = counter("decisions_total", "Placement decisions given to edges.")
	m.purges = counter("purges_total", "Purges recorded in the log, writes' invalidations included.")
	m.unacknowledged = counter("purges_unacknowledged_total", "Purge calls that a live edge did not acknowledge in time.")
	m.purgeSeconds = factory.NewHistogram(prometheus.HistogramOpts{
		Name: prefix + "purge_duration_seconds", Help: "Time from a purge call to its last acknowledgement.",
		Buckets: prometheus.ExponentialBuckets(0.001, 4, 8),
	})
	if c.world != nil {
		m.regionPurges = counter("region_purges_total", "Purges copied from other regions' logs.")
		m.regionDrops = counter("region_drops_total", "Times that everything was purged, since another region's log had moved past what was missed.")
		gauge("region_lag_seconds", "Time since all other regions' purges were last known to be in the log.", nil, c.regionLag)
	}

	gauge("leader", "1 on the coordinator that leads.", nil, func() float64 { return 1 })
	gauge("wanted_edges", "Edges that the present load calls for.", nil, func() float64 { return float64(c.scaler.wanted) })
	gauge("edges_per_page", "Mean number of edges that hold a page being viewed.", nil, c.spread.meanEdges)
	gauge("aggregation", "Mean size of the group that a viewed page's cached object is in on its edge.", nil, c.spread.meanAggregation)
	gauge("pages", "Pages in the co-occurrence list.", nil, func() float64 { return float64(c.placer.Stats().Pages) })
	gauge("objects", "Objects in the list and the directory.", nil, func() float64 { return float64(c.placer.Stats().Objects) })
	gauge("purge_sequence", "Sequence number of the newest purge record.", nil, func() float64 {
		_, head := c.term.log.Bounds()
		return float64(head)
	})
	for state := api.EdgeState_EDGE_STATE_JOINING; state <= api.EdgeState_EDGE_STATE_ABSENT; state++ {
		label := strings.ToLower(strings.TrimPrefix(state.String(), "EDGE_STATE_"))
		gauge("edges", "Edges by state.", prometheus.Labels{"state": label}, func() (n float64) {
			for _, e := range c.edgeStatuses() {
				if e.State == state {
					n++
				}
			}
			return n
		})
	}
	return m
}
