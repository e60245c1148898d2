package edge

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/survey"
)

// description is what the edge keeps in order to describe itself in a status.
type description struct {
	settings atomic.Pointer[config.Config]
	metrics  *requestMetrics
	origins  *origin.Client

	mu           sync.Mutex
	older, newer clientSample
	history      []*api.ClientTraffic
}

type clientSample struct {
	at                                time.Time
	requests, errors, bytes, hopBytes float64
}

func (now clientSample) since(then clientSample) *api.ClientTraffic {
	seconds := max(now.at.Sub(then.at), time.Second).Seconds()
	return &api.ClientTraffic{
		Requests: uint64(now.requests), RequestsPerSecond: (now.requests - then.requests) / seconds,
		Errors: uint64(now.errors), ErrorsPerSecond: (now.errors - then.errors) / seconds,
		BytesPerSecond: (now.bytes - then.bytes) / seconds, HopBytesPerSecond: (now.hopBytes - then.hopBytes) / seconds,
	}
}

func (d *description) describe() *api.DescribeResponse {
	d.mu.Lock()
	then, history := d.older, d.history
	d.mu.Unlock()
	return &api.DescribeResponse{
		Settings:  d.settings.Load().Digests(config.Role{Edge: true, Cluster: true}),
		OriginsUp: d.origins.Health(), Clients: d.sampleClients().since(then), History: history,
	}
}

// keepSampling reads the metrics now and then, so that a request is counted only once.
func (d *description) keepSampling(life context.Context) {
	ticker := time.NewTicker(survey.HistoryStep)
	defer ticker.Stop()
	for {
		now := d.sampleClients()
		d.mu.Lock()
		if d.older, d.newer = d.newer, now; d.older.at.IsZero() {
			d.older = now
		} else {
			d.history = survey.Remember(d.history, now.since(d.older))
		}
		d.mu.Unlock()
		select {
		case <-ticker.C:
		case <-life.Done():
			return
		}
	}
}

func (d *description) sampleClients() clientSample {
	read := func(counter prometheus.Counter) float64 {
		var m dto.Metric
		_ = counter.Write(&m) // a counter never fails to
		return m.GetCounter().GetValue()
	}
	s := clientSample{at: time.Now(), errors: read(d.metrics.responses[5]), hopBytes: read(d.metrics.hopBytes)}
	for _, outcome := range d.metrics.clients {
		s.requests += read(outcome.requests)
		s.bytes += read(outcome.bytes)
	}
	return s
}
