package edge

import (
	"cmp"
	"path/filepath"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/edge/internal/store"
)

func (e *Edge) openStore(metrics prometheus.Registerer) (*store.Store, error) {
	cfg := store.Config{
		Memory: int64(e.cfg.Memory), Eviction: e.cfg.Eviction, MaxVariants: e.cfg.MaxVariants,
		Objects: e.cfg.CapacityObjects, BodyBytes: e.cfg.CapacityBodyBytes,
		EvictionOptions: eviction.Options{
			GTSFDWeights: [3]float64(e.cfg.GTSFDWeights), GTSFDAgeing: e.cfg.GTSFDAgeing,
			GenerationSplit: e.cfg.GenerationSplit, GenerationHistory: e.cfg.GenerationHistory,
		},
		// A peer whose lease has run out hands out no copies. The minute is for those on their way.
		PeerLag: cmp.Or(e.cfg.PurgeLease, time.Hour) + time.Minute,
		Refetch: e.refetch, Log: e.log, Metrics: metrics,
	}
	if e.cfg.DataDir != "" && e.cfg.Disk > 0 {
		cfg.Dir, cfg.DiskBytes = filepath.Join(e.cfg.DataDir, "cache"), int64(e.cfg.Disk)
	}
	return store.Open(cfg)
}
