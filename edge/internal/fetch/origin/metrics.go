package origin

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// The origin label is bounded by the configuration.
type metrics struct {
	requests  *prometheus.CounterVec
	up        *prometheus.GaugeVec
	latency   prometheus.Histogram
	latencies *prometheus.HistogramVec
	retries   prometheus.Counter
}

func newMetrics(c *Client, reg prometheus.Registerer) *metrics {
	factory := promauto.With(reg)
	for state, count := range map[string]func() int64{"new": c.dialed.Load, "reused": c.reused.Load} {
		factory.NewCounterFunc(prometheus.CounterOpts{
			Name:        "covey_origin_connection_uses_total",
			Help:        "Origin requests, by whether their connection was new or reused.",
			ConstLabels: prometheus.Labels{"connection": state},
		}, func() float64 { return float64(count()) })
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "covey_origin_connection_reuse_ratio",
		Help: "Share of origin requests since the start that reused a connection.",
	}, func() float64 {
		dialed, reused := c.connections()
		return float64(reused) / float64(max(dialed+reused, 1))
	})
	return &metrics{
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "covey_origin_requests_total",
			Help: "Attempts at an origin, by outcome: answered, timeout or failed.",
		}, []string{"origin", "outcome"}),
		up: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "covey_origin_up",
			Help: "Whether an origin is taken to be healthy.",
		}, []string{"origin"}),
		latency: factory.NewHistogram(prometheus.HistogramOpts{
			Name:    "covey_origin_headers_duration_seconds",
			Help:    "Time until an origin's response headers arrived.",
			Buckets: prometheus.ExponentialBuckets(0.001, 4, 9),
		}),
		latencies: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "covey_origin_latency_seconds",
			Help: "Time until each origin's response headers arrived, or it timed out.",
			Buckets: []float64{
				.001, .002, .003, .005, .0075, .01, .015, .02, .03, .05, .075, .1, .15, .2, .3, .5, .75, 1, 1.5, 2, 3, 5, 7.5, 10, 15, 20, 30, 60,
			},
		}, []string{"origin"}),
		retries: factory.NewCounter(prometheus.CounterOpts{
			Name: "covey_origin_retries_total",
			Help: "Attempts at an origin after a request's first.",
		}),
	}
}
