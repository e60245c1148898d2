package local

import (
	"os"
	"runtime/debug"

	"github.com/covey-cdn/covey/internal/config"
)

// LimitMemory has the collector keep the heap near the cache's size, instead
// of letting it double. The margin is room for garbage and the runtime.
// Connections get room of their own, or a crowd would keep the collector busy
// with memory that it cannot free.
func LimitMemory(cache config.Size, connections int) {
	const perConnection = 32 * config.KiB
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(cache + max(cache/3, 64*config.MiB) + config.Size(connections)*perConnection))
	}
}
