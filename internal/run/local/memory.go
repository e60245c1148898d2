package local

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// LimitMemory has the collector keep the process near its configured size, instead
// of letting the heap double. It yields to Go's own settings in the environment.
func LimitMemory(role config.Role, cfg *config.Config) {
	const coordinatorGarbage = 30 // percent; its tables change slowly
	limited, paced := os.Getenv("GOMEMLIMIT") != "", os.Getenv("GOGC") != ""
	if !role.Edge && !limited {
		debug.SetMemoryLimit(int64(cfg.CoordinatorMemory))
	}
	switch {
	case limited, paced:
	case role.Edge:
		(&pacer{cache: int64(cfg.Memory), last: time.Now()}).adjust()
	default:
		debug.SetGCPercent(coordinatorGarbage)
	}
}

// A pacer sets an edge's heap goal after each collection. It bounds the garbage and
// not the total: under a fixed limit, Go collects without pause when connections crowd in.
type pacer struct {
	cache int64
	// room is for garbage.
	room int64

	last      time.Time
	collected float64 // CPU seconds, until last
	coreShare float64 // of recent collections
}

func leastRoom(cache int64) int64 { return max(cache/12, int64(8*config.MiB)) }

// roomAfter grows while collections take a noticeable share of a core.
func roomAfter(room, cache int64, coreShare float64) int64 {
	const noticeable = 0.05
	least := leastRoom(cache)
	if coreShare > noticeable {
		return min(max(room+room/4, least), max(cache/3, int64(64*config.MiB)))
	}
	return max(room-room/4, least)
}

// garbageFor is how far the heap may grow beyond what is live.
func garbageFor(room, cache, live int64) int64 {
	if live < cache { // It lends its room, up to Go's usual doubling.
		return max(room, min(cache-live, max(live, int64(64*config.MiB))))
	}
	// In a burst, much that seems live was only made during the collection, and has taken part of the room already.
	return max(room-(live-cache), room/3, leastRoom(cache))
}

func (p *pacer) adjust() {
	const smallestHeap, smoothing = 4 * config.MiB, 2 * time.Second
	live := max(int64(read("/gc/heap/live:bytes").Uint64()), int64(smallestHeap))
	collected := read("/cpu/classes/gc/total:cpu-seconds").Float64() - read("/cpu/classes/gc/mark/idle:cpu-seconds").Float64()
	now := time.Now()
	passed := now.Sub(p.last).Seconds()
	p.coreShare = (p.coreShare*smoothing.Seconds() + collected - p.collected) / (smoothing.Seconds() + passed)
	p.collected, p.last, p.room = collected, now, roomAfter(p.room, p.cache, p.coreShare)
	garbage := garbageFor(p.room, p.cache, live)
	debug.SetGCPercent(int(max(100*garbage/live, 1)))
	// Left alone, Go keeps a tenth more in free pages. This is the least limit that does not lower the goal.
	const heapShareOfLimit = 0.97
	debug.SetMemoryLimit(besidesHeap() + int64(float64(live+garbage)/heapShareOfLimit))
	runtime.AddCleanup(new([32]byte), (*pacer).adjust, p)
}

// besidesHeap is what a memory limit covers besides objects and free pages: stacks, the runtime's tables and unused slots.
func besidesHeap() int64 {
	classes := []metrics.Sample{
		{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
	}
	metrics.Read(classes) // At once, or a sweep could move bytes between them.
	rest := classes[0].Value.Uint64()
	for _, class := range classes[1:] {
		rest -= class.Value.Uint64()
	}
	return int64(rest)
}

func read(name string) metrics.Value {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value
}
