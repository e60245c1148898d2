package shield

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	fetches              map[Outcome]prometheus.Counter
	bytes, resumed       prometheus.Counter
	pages, failedPages   prometheus.Counter
	keptObjects, dropped prometheus.Counter
}

func newMetrics(registry prometheus.Registerer) *metrics {
	factory, m := promauto.With(registry), &metrics{fetches: map[Outcome]prometheus.Counter{}}
	fetches := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_shield_fetches_total", Help: "Fetches of sites whose shield is another region, by what it did or why it was bypassed.",
	}, []string{"outcome"})
	for _, o := range []Outcome{Hit, Revalidated, Miss, Pass, Failed, Down, Behind, Refused, Skipped} {
		m.fetches[o] = fetches.WithLabelValues(string(o))
	}
	m.bytes = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_shield_bytes_total", Help: "Body bytes that came from a shield.",
	})
	m.resumed = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_shield_resumed_total", Help: "Bodies that broke off on their way from a shield, and went on from the origin.",
	})
	pages := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_shield_pages_total", Help: "Transfers of a whole page from a shield.",
	}, []string{"outcome"})
	m.pages, m.failedPages = pages.WithLabelValues("done"), pages.WithLabelValues("failed")
	objects := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_shield_page_objects_total", Help: "Responses that came in those transfers, by whether they were stored.",
	}, []string{"outcome"})
	m.keptObjects, m.dropped = objects.WithLabelValues("kept"), objects.WithLabelValues("dropped")
	return m
}
