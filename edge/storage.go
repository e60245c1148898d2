package edge

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/edge/internal/store"
)

func (e *Edge) openStore(metrics prometheus.Registerer) (*store.Store, error) {
	return store.Open(store.Config{
		Memory: int64(e.cfg.Memory), Eviction: e.cfg.Eviction, MaxVariants: e.cfg.MaxVariants,
		Objects: e.cfg.CapacityObjects, BodyBytes: e.cfg.CapacityBodyBytes,
		EvictionOptions: eviction.Options{
			GTSFDWeights: [3]float64(e.cfg.GTSFDWeights), GTSFDAgeing: e.cfg.GTSFDAgeing,
			GenerationSplit: e.cfg.GenerationSplit, GenerationHistory: e.cfg.GenerationHistory,
		},
		Log: e.log, Metrics: metrics,
	})
}
