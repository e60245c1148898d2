package local

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/headroom"
)

// ballast is never touched, and so takes no memory. Go has no setting for a fixed amount of garbage, only for a share of the heap.
var ballast []byte //nolint:unused // The collector counts it.

// LimitMemory has the collector leave less garbage than the doubling that is usual, and keeps a coordinator near its
// configured size. It yields to Go's own settings in the environment.
func LimitMemory(role config.Role, cfg *config.Config) {
	const share = 30 // percent of the heap, which has no bodies
	if !cfg.Pprof {
		runtime.MemProfileRate = 0 // Its tables take memory, and nobody could read them.
	}
	limited, paced := os.Getenv("GOMEMLIMIT") != "", os.Getenv("GOGC") != ""
	if !role.Edge && !limited {
		debug.SetMemoryLimit(int64(cfg.CoordinatorMemory))
	}
	if !limited && !paced {
		debug.SetGCPercent(share)
		if role.Edge {
			ballast = make([]byte, headroom.Garbage(int64(cfg.Memory), len(cfg.Devices()) > 0)*100/share)
		}
	}
}
