package edge

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// requestMetrics holds every series ready, so that counting a request looks no label up.
type requestMetrics struct {
	clients, peers [outcomeCount]struct{ requests, bytes prometheus.Counter }
	durations      [outcomeCount]prometheus.Observer
	// responses is by the first digit of the status.
	responses [6]prometheus.Counter
	writes    *prometheus.CounterVec
}

func newRequestMetrics(registry prometheus.Registerer) *requestMetrics {
	factory := promauto.With(registry)
	requests := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_requests_total", Help: "Requests from clients and from peers, by how they were answered.",
	}, []string{"from", "outcome"})
	bytes := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_response_bytes_total", Help: "Body bytes sent to clients and to peers.",
	}, []string{"from", "outcome"})
	durations := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "covey_request_duration_seconds", Help: "Time from a client's request to the end of its response.",
		Buckets: []float64{.0001, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10},
	}, []string{"outcome"})
	responses := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_responses_total", Help: "Responses to clients, by class of status.",
	}, []string{"class"})

	m := new(requestMetrics)
	m.writes = factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_writes_total", Help: "Writes that made copies obsolete, by what was done about those.",
	}, []string{"copies"})
	for _, fate := range []string{copiesDiscarded, copiesRefetched, copiesReplaced} {
		m.writes.WithLabelValues(fate)
	}
	for o, name := range outcomeNames {
		m.clients[o].requests, m.clients[o].bytes = requests.WithLabelValues("client", name), bytes.WithLabelValues("client", name)
		m.peers[o].requests, m.peers[o].bytes = requests.WithLabelValues("peer", name), bytes.WithLabelValues("peer", name)
		m.durations[o] = durations.WithLabelValues(name)
	}
	for class := 1; class < len(m.responses); class++ {
		m.responses[class] = responses.WithLabelValues(strconv.Itoa(class) + "xx")
	}
	return m
}

func (m *requestMetrics) countPeer(r *result) {
	m.peers[r.outcome].requests.Inc()
	m.peers[r.outcome].bytes.Add(float64(r.sent))
}

func (m *requestMetrics) countClient(r *result, took time.Duration) {
	m.clients[r.outcome].requests.Inc()
	m.clients[r.outcome].bytes.Add(float64(r.sent))
	m.durations[r.outcome].Observe(took.Seconds())
	if class := r.status / 100; class > 0 {
		// RFC 9110 §15 has a status beyond 599 treated as a 5xx.
		m.responses[min(class, 5)].Inc()
	}
}
