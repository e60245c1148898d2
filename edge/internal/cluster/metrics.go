package cluster

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	lookups                                      *prometheus.CounterVec
	bypasses, purges, drops, missedInvalidations prometheus.Counter
	withheld, reclaims                           prometheus.Counter
	movedObjects, movedBytes, failedPulls        prometheus.Counter
}

const metricPrefix = "covey_cluster_"

func newMetrics(reg prometheus.Registerer) *metrics {
	m, factory := new(metrics), promauto.With(reg)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: metricPrefix + name, Help: help})
	}
	m.lookups = factory.NewCounterVec(prometheus.CounterOpts{
		Name: metricPrefix + "lookups_total", Help: "Local misses, by what told the edge where to send them.",
	}, []string{"source"})
	m.bypasses = counter("peer_bypasses_total", "Times that a dead or slow peer was taken out of use.")
	m.purges = counter("purges_applied_total", "Purges and invalidations applied to this edge's cache.")
	m.drops = counter("cache_drops_total", "Times that the cache was dropped because missed purges could not be replayed.")
	m.missedInvalidations = counter("invalidations_missed_total", "Batches of invalidations that a peer did not acknowledge directly.")
	m.withheld = counter("invalidations_withheld_total", "Invalidations that needed no message, since no edge held the URL.")
	m.reclaims = counter("promises_reclaimed_total", "Promises to store nothing that this edge took back in order to fetch.")
	m.movedObjects = counter("moved_objects_total", "Objects copied in from peers, on the coordinator's orders or in a hand-over.")
	m.movedBytes = counter("moved_bytes_total", "Body bytes copied in from peers, on the coordinator's orders or in a hand-over.")
	m.failedPulls = counter("moves_failed_total", "Orders to copy from a peer that failed.")
	return m
}

func (n *Node) registerGauges() {
	gauge := func(name, help string, read func() float64) {
		promauto.With(n.Metrics).NewGaugeFunc(prometheus.GaugeOpts{Name: metricPrefix + name, Help: help}, read)
	}
	gauge("edges", "Edges that this one knows, itself included.", func() float64 { return float64(n.Members.Edges()) })
	gauge("linked", "1 while the edge has a link to a coordinator.", func() float64 {
		if n.Link.link.Load() == nil {
			return 0
		}
		return 1
	})
	gauge("purge_lag_seconds", "Time since the edge last knew that it had applied every purge.", func() float64 {
		return n.purges.lease.age().Seconds()
	})
}
