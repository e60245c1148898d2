package local

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// LimitMemory has the collector keep the process near the cache's size, instead
// of letting the heap double. The limit follows what is live, so that a crowd of
// connections cannot keep the collector busy with memory that it cannot free.
func LimitMemory(cache config.Size) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	p := &pacer{cache: int64(cache), room: leastRoom(int64(cache)), last: time.Now()}
	for _, name := range []string{
		"/gc/heap/live:bytes", "/memory/classes/total:bytes", "/memory/classes/heap/released:bytes",
		"/memory/classes/heap/free:bytes", "/memory/classes/heap/objects:bytes", "/cpu/classes/gc/total:cpu-seconds",
	} {
		p.samples = append(p.samples, metrics.Sample{Name: name})
	}
	p.adjust()
}

// A pacer sets the memory limit after each collection.
type pacer struct {
	cache int64
	// room is for garbage.
	room    int64
	samples []metrics.Sample

	last      time.Time
	collected float64 // CPU seconds, until last
}

func leastRoom(cache int64) int64 { return max(cache/16, int64(8*config.MiB)) }

// roomAfter grows while collections take a noticeable share of a core.
func roomAfter(room, cache int64, coreShare float64) int64 {
	const noticeable = 0.05
	if coreShare > noticeable {
		return min(room+room/2, max(cache/3, int64(64*config.MiB)))
	}
	return max(room-room/8, leastRoom(cache))
}

func (p *pacer) adjust() {
	metrics.Read(p.samples)
	bytes := func(i int) int64 { return int64(p.samples[i].Value.Uint64()) }
	live, overhead := bytes(0), bytes(1)-bytes(2)-bytes(3)-bytes(4)
	collected, now := p.samples[5].Value.Float64(), time.Now()
	p.room = roomAfter(p.room, p.cache, (collected-p.collected)/now.Sub(p.last).Seconds())
	p.collected, p.last = collected, now
	debug.SetMemoryLimit(max(live+overhead, p.cache) + p.room)
	runtime.AddCleanup(new([32]byte), (*pacer).adjust, p)
}
