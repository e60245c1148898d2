package edge

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// An observer counts and logs requests.
type observer struct{ edge *Edge }

// observe is where every request ends, once.
func (ob *observer) observe(q *request.Request, r *request.Result) {
	e := ob.edge
	ob.record(q, r)
	e.unstored.note(q, r)
	if q.Navigation || q.FromRegion && q.Page == q.ID {
		e.cluster.Reports.Viewed(q.Name)
	}
	switch r.Outcome {
	case request.Hit, request.Stale, request.Revalidated:
		e.cluster.Reports.Served(q.ID, q.Page, true)
	case request.Miss, request.Collapsed:
		e.cluster.Reports.Served(q.ID, q.Page, false)
	}
}

// record counts a request, and logs it at the edge where it entered the cluster.
func (ob *observer) record(q *request.Request, r *request.Result) {
	e := ob.edge
	if r.Attempts.Count > 0 && (q.FromPeer || q.Included) {
		ob.countOrigin(q, &r.Attempts, r.Reason())
	}
	if q.FromPeer {
		counters := e.metrics.peers[r.Outcome]
		if q.FromRegion {
			counters = e.metrics.regions[r.Outcome]
		}
		counters.requests.Inc()
		counters.bytes.Add(float64(r.Sent))
		return
	}
	if q.Included {
		e.metrics.includes[r.Outcome].Inc()
		return
	}
	took := store.Now().Sub(q.Began)
	e.metrics.countClient(r, took)
	ob.countClient(q, r, took)
	if r.Outcome == request.Peer || r.Holder != "" && r.Holder != e.ID() {
		e.metrics.hopBytes.Add(float64(r.Sent))
	}
	if e.tail.Watched() {
		e.tail.Show(q, r, took)
	}
	if e.accessLog != nil {
		line := logLine(q, r, took)
		e.accessLog.Write(&line)
	}
}

// requestMetrics holds every series ready, so that counting a request looks no label up.
type requestMetrics struct {
	clients, peers, regions [request.Outcomes]struct{ requests, bytes prometheus.Counter }
	includes                [request.Outcomes]prometheus.Counter
	durations               [request.Outcomes]prometheus.Observer
	// responses is by the first digit of the status.
	responses            [6]prometheus.Counter
	hopBytes, handedBack prometheus.Counter
	writes               *prometheus.CounterVec
}

func newRequestMetrics(registry prometheus.Registerer, inRegions bool) *requestMetrics {
	factory := promauto.With(registry)
	requests := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_requests_total", Help: "Requests from clients, peers, other regions and ESI includes, by how they were answered.",
	}, []string{"from", "outcome"})
	bytes := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_response_bytes_total", Help: "Body bytes sent to clients, peers and other regions.",
	}, []string{"from", "outcome"})
	durations := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "covey_request_duration_seconds", Help: "Time from a client's request to the end of its response.",
		Buckets: []float64{.0001, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10},
	}, []string{"outcome"})
	responses := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_responses_total", Help: "Responses to clients, by class of status.",
	}, []string{"class"})

	m := new(requestMetrics)
	m.hopBytes = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_hop_bytes_total", Help: "Body bytes sent to clients that came from another edge, by a hop or by page pull.",
	})
	m.handedBack = factory.NewCounter(prometheus.CounterOpts{
		Name: "covey_handed_back_total", Help: "Peers' requests that were left to them to fetch, since the response would not have been stored.",
	})
	m.writes = factory.NewCounterVec(prometheus.CounterOpts{
		Name: "covey_writes_total", Help: "Writes that made copies obsolete, by what was done about those.",
	}, []string{"copies"})
	for _, fate := range []string{copiesDiscarded, copiesRefetched, copiesReplaced, copiesChanged} {
		m.writes.WithLabelValues(fate)
	}
	for o := range request.Outcomes {
		name := o.String()
		m.clients[o].requests, m.clients[o].bytes = requests.WithLabelValues("client", name), bytes.WithLabelValues("client", name)
		m.peers[o].requests, m.peers[o].bytes = requests.WithLabelValues("peer", name), bytes.WithLabelValues("peer", name)
		if inRegions {
			m.regions[o].requests, m.regions[o].bytes = requests.WithLabelValues("region", name), bytes.WithLabelValues("region", name)
		}
		m.includes[o], m.durations[o] = requests.WithLabelValues("include", name), durations.WithLabelValues(name)
	}
	for class := 1; class < len(m.responses); class++ {
		m.responses[class] = responses.WithLabelValues(strconv.Itoa(class) + "xx")
	}
	return m
}

func (m *requestMetrics) countClient(r *request.Result, took time.Duration) {
	m.clients[r.Outcome].requests.Inc()
	m.clients[r.Outcome].bytes.Add(float64(r.Sent))
	m.durations[r.Outcome].Observe(took.Seconds())
	if class := r.Status / 100; class > 0 {
		// RFC 9110 §15 has a status beyond 599 treated as a 5xx.
		m.responses[min(class, 5)].Inc()
	}
}
