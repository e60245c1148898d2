package edge

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/store"
)

func (e *Edge) openStore(metrics prometheus.Registerer) (*store.Store, error) {
	return store.Open(store.Config{
		Memory: int64(e.cfg.Memory), Eviction: e.cfg.Eviction, MaxVariants: e.cfg.MaxVariants,
		Log: e.log, Metrics: metrics,
	})
}
