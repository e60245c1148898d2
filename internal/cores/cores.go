// Package cores keeps a process that has little to do on one core. With more, the
// scheduler wakes a second thread for nearly every request, which finds nothing
// to do and costs more than a hit.
package cores

import (
	"context"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	checkInterval = wait.Beat
	// A process gets every core as soon as it uses busy of one. It goes back to
	// one when it has used less than calm, on average, over calmSpan.
	busy, calm = 0.7, 0.3
	calmSpan   = 5 * time.Second

	// After each system call of an idle process, the runtime's monitor thread wakes some sixty times, 20 µs apart.
	// Slack spaces those out. It is no coarser than Go's timers are anyway. The usual slack is the kernel's.
	calmSlack, usualSlack = time.Millisecond, 50 * time.Microsecond
)

var (
	confined, wanted atomic.Bool
	changing         sync.Mutex
)

func confine(toOne bool) {
	if confined.Load() == toOne {
		return
	}
	changing.Lock()
	defer changing.Unlock()
	switch {
	case confined.Swap(toOne) == toOne:
	case toOne:
		runtime.GOMAXPROCS(1)
		setSlack(calmSlack)
	default:
		runtime.SetDefaultGOMAXPROCS()
		setSlack(usualSlack)
	}
}

// Want gives the process all its cores at once, ahead of work that would hold up everything else.
func Want() {
	wanted.Store(true)
	confine(false)
}

// Govern follows the load until ctx ends. It does nothing if GOMAXPROCS is set.
func Govern(ctx context.Context) {
	if os.Getenv("GOMAXPROCS") != "" {
		return
	}
	defer Want()
	g := governor{last: read(), spanStart: read()}
	for range wait.Ticks(ctx, checkInterval) {
		switch g.observe(read(), wanted.Swap(false)) {
		case all:
			Want()
		case one:
			confine(true)
		}
	}
}

type reading struct {
	at   time.Time
	used time.Duration
}

func read() reading {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only on a bad argument.
	return reading{time.Now(), time.Duration(usage.Utime.Nano() + usage.Stime.Nano())}
}

func (r reading) coresSince(earlier reading) float64 {
	return float64(r.used-earlier.used) / float64(r.at.Sub(earlier.at))
}

type verdict int

const (
	unchanged verdict = iota
	all
	one
)

type governor struct{ last, spanStart reading }

func (g *governor) observe(now reading, wanted bool) (v verdict) {
	switch {
	case now.coresSince(g.last) > busy:
		g.spanStart, v = now, all
	case wanted:
		g.spanStart = now
	case now.at.Sub(g.spanStart.at) >= calmSpan:
		if now.coresSince(g.spanStart) < calm {
			v = one
		}
		g.spanStart = now
	}
	g.last = now
	return v
}
