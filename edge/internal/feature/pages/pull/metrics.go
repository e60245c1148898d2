package pull

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	transfers, failures, hits  prometheus.Counter
	pulledObjects, pulledBytes prometheus.Counter
	unusedObjects, unusedBytes prometheus.Counter
	bytes, waiters             prometheus.Gauge
}

func newMetrics(registry prometheus.Registerer) *metrics {
	const prefix = "covey_front_"
	factory := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	gauge := func(name, help string) prometheus.Gauge {
		return factory.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
	}
	return &metrics{
		transfers:     counter("transfers_total", "Transfers asked of other edges by page pull: one round trip each."),
		failures:      counter("transfers_failed_total", "Transfers of page pull that ended in an error."),
		hits:          counter("hits_total", "Requests answered from the front tier."),
		pulledObjects: counter("pulled_objects_total", "Objects that page pull has brought."),
		pulledBytes:   counter("pulled_bytes_total", "Body bytes that page pull has brought."),
		unusedObjects: counter("unused_objects_total", "Pulled objects that left the front tier without having answered a request."),
		unusedBytes:   counter("unused_bytes_total", "Pulled body bytes that left the front tier without having answered a request."),
		bytes:         gauge("memory_bytes", "Memory that the front tier has taken."),
		waiters:       gauge("waiters", "Requests that are waiting for an object that is being pulled."),
	}
}
