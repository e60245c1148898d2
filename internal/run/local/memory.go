package local

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// LimitMemory has the collector keep the heap near the cache's size, instead of
// letting it double. It bounds the garbage and not the total: Go meets a tight
// memory limit by returning pages that it needs again at once, and by collecting
// without pause when connections crowd in.
func LimitMemory(cache config.Size) {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return
	}
	p := &pacer{cache: int64(cache), last: time.Now()}
	p.samples = []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/cpu/classes/gc/total:cpu-seconds"}, {Name: "/cpu/classes/gc/mark/idle:cpu-seconds"}}
	p.adjust()
}

// A pacer sets the heap's goal after each collection.
type pacer struct {
	cache int64
	// room is for garbage.
	room    int64
	samples []metrics.Sample

	last      time.Time
	collected float64 // CPU seconds, until last
	coreShare float64 // of recent collections
}

// roomAfter grows while collections take a noticeable share of a core.
func roomAfter(room, cache int64, coreShare float64) int64 {
	const noticeable = 0.05
	least := max(cache/12, int64(8*config.MiB))
	if coreShare > noticeable {
		return min(max(room+room/4, least), max(cache/3, int64(64*config.MiB)))
	}
	return max(room-room/4, least)
}

func (p *pacer) adjust() {
	const smallestHeap, smoothing = 4 * config.MiB, 2 * time.Second
	metrics.Read(p.samples)
	live := max(int64(p.samples[0].Value.Uint64()), int64(smallestHeap))
	collected, now := p.samples[1].Value.Float64()-p.samples[2].Value.Float64(), time.Now()
	passed := now.Sub(p.last).Seconds()
	p.coreShare = (p.coreShare*smoothing.Seconds() + collected - p.collected) / (smoothing.Seconds() + passed)
	p.collected, p.last, p.room = collected, now, roomAfter(p.room, p.cache, p.coreShare)
	// A cache that is not full lends its room, up to Go's usual doubling.
	garbage := max(p.room, min(p.cache-live, max(live, int64(64*config.MiB))))
	debug.SetGCPercent(int(max(100*garbage/live, 1)))
	runtime.AddCleanup(new([32]byte), (*pacer).adjust, p)
}
