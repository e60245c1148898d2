package refresh

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

// The values of the type label.
const (
	typeExpiry = "expiry"
	typeDecay  = "decay"
	typeUpdate = "update"
)

var outcomeNames = [...]string{Fetched: "fetched", Failed: "failed", Skipped: "skipped"}

type metrics struct {
	fetches *prometheus.CounterVec
	seconds prometheus.Counter
	dropped prometheus.Counter
}

func (t *Task) typeName() string {
	switch {
	case t.Once:
		return typeUpdate
	case t.urgent():
		return typeExpiry
	}
	return typeDecay
}

func newMetrics(r *Refresher) *metrics {
	f := promauto.With(r.Metrics)
	m := &metrics{
		fetches: f.NewCounterVec(prometheus.CounterOpts{
			Name: "covey_refresh_fetches_total", Help: "Background fetches, by type of content and outcome.",
		}, []string{"type", "outcome"}),
		seconds: f.NewCounter(prometheus.CounterOpts{
			Name: "covey_refresh_origin_seconds_total", Help: "Time that origins spent on background fetches.",
		}),
		dropped: f.NewCounter(prometheus.CounterOpts{
			Name: "covey_refresh_dropped_total", Help: "Background fetches not planned, because too many were.",
		}),
	}
	gauge := func(name, help string, labels prometheus.Labels, value func() float64) {
		f.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 {
			r.mu.Lock()
			defer r.mu.Unlock()
			return value()
		})
	}
	gauge("covey_refresh_planned", "Background fetches that are planned or under way.", nil, func() float64 { return float64(len(r.tasks)) })
	gauge("covey_refresh_budget", "This edge's part of its busy origins' budgets, in seconds a second.", nil, r.totalBudget)
	for _, name := range []string{typeExpiry, typeDecay, typeUpdate} {
		for _, outcome := range outcomeNames {
			m.fetches.WithLabelValues(name, outcome)
		}
		if name != typeUpdate {
			gauge("covey_refresh_quality", "Mean quality, from 0 to 1, of the copies that are refreshed ahead; 1 if there are none.",
				prometheus.Labels{"type": name}, func() float64 { return r.meanQuality(name) })
		}
	}
	return m
}

func (m *metrics) finished(t *task, outcome Outcome, cost time.Duration) {
	m.fetches.WithLabelValues(t.typeName(), outcomeNames[outcome]).Inc()
	if outcome != Skipped {
		m.seconds.Add(cost.Seconds())
	}
}

func (r *Refresher) totalBudget() (sum float64) {
	for _, l := range r.lanes {
		if l.tasks > 0 {
			sum += l.budget
		}
	}
	return sum
}

func (r *Refresher) meanQuality(typeName string) float64 {
	var sum, n float64
	at := now()
	for _, t := range r.tasks {
		if t.typeName() == typeName {
			sum, n = sum+t.Copy.Quality(at), n+1
		}
	}
	if n == 0 {
		return 1
	}
	return sum / n
}
