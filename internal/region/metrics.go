package region

import (
	"math"

	"github.com/prometheus/client_golang/prometheus"
)

var (
	upDesc        = prometheus.NewDesc("covey_region_up", "1 if another region answers this node.", []string{"region"}, nil)
	roundTripDesc = prometheus.NewDesc("covey_region_round_trip_seconds", "Time that the last probe of another region took.", []string{"region"}, nil)
)

// collector reads the links when it is scraped, so that a region which is no longer listed leaves no series.
type collector struct{ w *World }

func (collector) Describe(descs chan<- *prometheus.Desc) {
	descs <- upDesc
	descs <- roundTripDesc
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	links, _ := c.w.Links()
	for _, l := range links {
		up, roundTrip := 0.0, math.NaN()
		if h := l.Health(); h.Err == nil {
			up, roundTrip = 1, h.RoundTrip.Seconds()
		}
		metrics <- prometheus.MustNewConstMetric(roundTripDesc, prometheus.GaugeValue, roundTrip, l.name)
		metrics <- prometheus.MustNewConstMetric(upDesc, prometheus.GaugeValue, up, l.name)
	}
}
