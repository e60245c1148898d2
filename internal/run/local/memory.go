package local

import (
	"os"
	"runtime"
	"runtime/debug"

	"github.com/covey-cdn/covey/internal/config"
)

// ballast is never touched, and so takes no memory. It keeps an edge whose heap is small from collecting for every few requests.
var ballast []byte //nolint:unused // The collector counts it.

// LimitMemory has the collector leave less garbage than the doubling that is usual, and keeps a coordinator near its
// configured size. It yields to Go's own settings in the environment.
func LimitMemory(role config.Role, cfg *config.Config) {
	const garbage = 30 // percent of the heap, which has no bodies
	if !cfg.Pprof {
		runtime.MemProfileRate = 0 // Its tables take memory, and nobody could read them.
	}
	limited, paced := os.Getenv("GOMEMLIMIT") != "", os.Getenv("GOGC") != ""
	if !role.Edge && !limited {
		debug.SetMemoryLimit(int64(cfg.CoordinatorMemory))
	}
	if !limited && !paced {
		debug.SetGCPercent(garbage)
		if role.Edge {
			ballast = make([]byte, 4<<20)
		}
	}
}
