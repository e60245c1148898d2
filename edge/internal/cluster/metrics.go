package cluster

import "github.com/prometheus/client_golang/prometheus"

type metrics struct {
	// How a request that missed was placed.
	byCache, byCoordinator, byMemory, bySearch, byHash prometheus.Counter

	bypasses, purges, drops, missedInvalidations prometheus.Counter
	withheld, reclaims                           prometheus.Counter
	movedObjects, movedBytes, failedPulls        prometheus.Counter

	all []prometheus.Collector
}

func newMetrics(n *Node) *metrics {
	const prefix = "covey_cluster_"
	m := new(metrics)
	counter := func(name, help string) prometheus.Counter {
		c := prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
		m.all = append(m.all, c)
		return c
	}
	gauge := func(name, help string, read func() float64) {
		m.all = append(m.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, read))
	}
	lookups := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: prefix + "lookups_total", Help: "Local misses, by what told the edge where to send them.",
	}, []string{"source"})
	m.all = append(m.all, lookups)
	m.byCache, m.byCoordinator = lookups.WithLabelValues("recent_answer"), lookups.WithLabelValues("coordinator")
	m.bySearch = lookups.WithLabelValues("search")
	m.byMemory, m.byHash = lookups.WithLabelValues("old_answer"), lookups.WithLabelValues("hash")

	m.bypasses = counter("peer_bypasses_total", "Times that a dead or slow peer was taken out of use.")
	m.purges = counter("purges_applied_total", "Purges and invalidations applied to this edge's cache.")
	m.drops = counter("cache_drops_total", "Times that the cache was dropped because missed purges could not be replayed.")
	m.missedInvalidations = counter("invalidations_missed_total", "Batches of invalidations that a peer did not acknowledge directly.")
	m.withheld = counter("invalidations_withheld_total", "Invalidations that needed no message, since no edge held the URL.")
	m.reclaims = counter("promises_reclaimed_total", "Promises to store nothing that this edge took back in order to fetch.")
	m.movedObjects = counter("moved_objects_total", "Objects copied in from peers, on the coordinator's orders or in a hand-over.")
	m.movedBytes = counter("moved_bytes_total", "Body bytes copied in from peers, on the coordinator's orders or in a hand-over.")
	m.failedPulls = counter("moves_failed_total", "Orders to copy from a peer that failed.")

	gauge("edges", "Edges that this one knows, itself included.", func() float64 { return float64(n.Edges()) })
	gauge("linked", "1 while the edge has a link to a coordinator.", func() float64 {
		if n.link.Load() == nil {
			return 0
		}
		return 1
	})
	gauge("purge_lag_seconds", "Time since the edge last knew that it had applied every purge.", func() float64 {
		return n.purges.lease.age().Seconds()
	})
	return m
}

func (m *metrics) register(reg prometheus.Registerer) {
	if reg != nil {
		reg.MustRegister(m.all...)
	}
}
