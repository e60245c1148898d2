package edge

import (
	"cmp"
	"path/filepath"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/edge/internal/disk"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/internal/config"
)

// CheckDisk tells whether Start would refuse the disk tier's folder as busy, newer or not Covey's. It changes
// nothing, so a process can ask before anything else writes to the data folder.
func CheckDisk(cfg *config.Config) error {
	if dir := diskFolder(cfg); dir != "" {
		return disk.Check(dir)
	}
	return nil
}

func diskFolder(cfg *config.Config) string {
	if cfg.DataDir == "" || cfg.Disk == 0 {
		return ""
	}
	return filepath.Join(cfg.DataDir, "cache")
}

func (e *Edge) openStore(metrics prometheus.Registerer) (*store.Store, error) {
	return store.Open(store.Config{
		Dir: diskFolder(e.cfg), DiskBytes: int64(e.cfg.Disk),
		Memory: int64(e.cfg.Memory), Eviction: e.cfg.Eviction, MaxVariants: e.cfg.MaxVariants,
		Objects: e.cfg.CapacityObjects, BodyBytes: e.cfg.CapacityBodyBytes,
		EvictionOptions: eviction.Options{
			RequestBytes: int64(e.cfg.RequestCost), HopPrice: e.cfg.HopCost,
			GTSFDWeights: [3]float64(e.cfg.GTSFDWeights), GTSFDAgeing: e.cfg.GTSFDAgeing,
			GenerationSplit: e.cfg.GenerationSplit, GenerationHistory: e.cfg.GenerationHistory,
		},
		// A peer whose lease has run out hands out no copies. The minute is for those on their way.
		PeerLag: cmp.Or(e.cfg.PurgeLease, time.Hour) + time.Minute,
		Refetch: e.refetch, Log: e.log, Metrics: metrics,
	})
}
