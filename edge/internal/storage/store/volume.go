package store

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

const (
	// writePause is how long a device is left alone after a failed write.
	writePause = 30 * time.Second
	// leastPace is the bytes a second below which fills do not wait for a device.
	leastPace = 16 << 20
	// closePatience is how long Close waits for a device that makes no progress.
	closePatience = 10 * time.Second
)

// A volume is one device's log, and its part of the index. Goroutines of its own do all its I/O but the reads:
// a writer, a syncer, one for sweeps and checkpoints, and one for chores. Whoever waits for them can give up.
type volume struct {
	store  *Store
	tier   *tier
	number int
	dir    string
	seed   uint64
	log    *disk.Log

	// size is as configured, and limit as much of it as the device has room for.
	size, maxRows int64
	limit, rows   atomic.Int64
	tables        [shardCount]diskindex.Table // each guarded by its stripe's lock
	groups        groupFilter
	// queued is what its jobs take of memory. Each volume has its own limit, or a stalled one would use up the others'.
	queued     atomic.Int64
	queueLimit int64

	// working is held to append to the log or retire from it, and writing within that for one batch, from checking it
	// until it is in the index.
	working, writing sync.Mutex
	labels           []byte
	// refused is set when the device has had no room for a batch.
	refused bool

	writeDue, writeNow, syncDue, maintenanceDue chan struct{}
	workers                                     sync.WaitGroup

	pausedUntil atomic.Int64 // no writes before this Time
	// lost is set once nothing on the device may be used, and closed once nothing more is to be written.
	lost, closed atomic.Bool
	// The first three are when the step that is under way began, or 0. pace is in bytes a second.
	writingSince, syncingSince, sweepingSince, pace atomic.Int64
	// steps counts what the device has done.
	steps atomic.Int64

	syncer    syncer
	reclaimer reclaimer
	maintenance
}

// close leaves a device that does not answer to finish by itself.
func (v *volume) close() {
	done := make(chan struct{})
	go func() {
		defer close(done)
		v.workers.Wait()
		v.writeQueue()
		v.syncer.sync()
		v.checkpoint()
		v.shut()
	}()
	if !v.finishes(done, closePatience) {
		v.store.cfg.Log.Warn("the disk does not answer, and is left as it is", "dir", v.dir)
		v.closed.Store(true) // The index may be emptied now, and must not be saved if the device wakes.
	}
}

// finishes waits for some work to be done, as long as the device makes progress.
func (v *volume) finishes(done <-chan struct{}, patience time.Duration) bool {
	for steps := v.steps.Load(); wait.Out(context.Background(), patience, done); steps = v.steps.Load() {
		if v.steps.Load() == steps {
			return false
		}
	}
	return true
}

// shut releases the folder as it is.
func (v *volume) shut() {
	v.syncer.syncing.Lock()
	defer v.syncer.syncing.Unlock()
	v.working.Lock()
	defer v.working.Unlock()
	v.closed.Store(true)
	v.log.Close()
}

// lose gives the device up until a restart. It misses purges from now on, so its syncer deletes its notes, and the
// other devices note that it has missed a run. If neither can, the purge log is applied from its old position.
func (v *volume) lose(err error) {
	if v.lost.Swap(true) {
		return
	}
	v.tier.faults.count.Add(1)
	v.store.cfg.Log.Error("a disk is failing, and the cache goes without it until a restart", "dir", v.dir, "error", err)
	v.forgetWhere(func(diskindex.Row) bool { return true })
	v.tier.notes.beginRun()
	v.tier.notes.beginRun()
	wait.Signal(v.syncDue)
	v.tier.progress.fire()
}

func (v *volume) usable() bool { return !v.lost.Load() && !v.closed.Load() }

func (v *volume) writable() bool {
	paused := v.pausedUntil.Load()
	return v.usable() && (paused == 0 || Now() >= Time(paused)) && v.limit.Load() >= 2*v.log.SegmentSize() && !v.stalled()
}

func overdue(since *atomic.Int64, limit time.Duration) bool {
	began := since.Load()
	return began != 0 && Now().Sub(Time(began)) > limit
}

// stalled reports whether the device has stopped answering.
func (v *volume) stalled() bool { return v.log.Stalled() || overdue(&v.writingSince, 3*disk.Patience) }

// lagging reports whether the writer is too slow to be waited for.
func (v *volume) lagging() bool {
	return overdue(&v.writingSince, disk.Patience) || v.writingSince.Load() != 0 && v.pace.Load() < leastPace
}

// measure sets the limit such that the device keeps some room for other files, the purge log among them.
func (v *volume) measure() {
	limit := v.size
	if free, total, err := v.log.Free(); err == nil && total > 0 {
		limit = min(limit, v.log.Used()+free-min(total/16, 256<<20))
	}
	v.limit.Store(max(limit, 0))
}

// capacity is how many bytes the volume can hold of records like its present ones.
func (v *volume) capacity() int64 {
	rows := v.rows.Load()
	if rows < v.maxRows/2 {
		return v.limit.Load()
	}
	return min(v.limit.Load(), int64(float64(v.log.Used())*float64(v.maxRows)/float64(max(rows, 1))))
}

// crowded reports whether a segment must be reclaimed before so much more is written. One is kept free for what is
// written again, and there is room for a second checkpoint.
func (v *volume) crowded(bytes int64, records int) bool {
	rows := v.rows.Load() + int64(records)
	return v.log.Used()+bytes+v.log.SegmentSize()+rows*diskindex.RowBytes > v.limit.Load() || rows > v.maxRows
}

// full reports whether a body of this size would take the place of others.
func (v *volume) full(size int64) bool {
	const headroom = 2 // segments: reclaiming frees up to one, and a record may end beyond it
	segments := v.log.Used()/v.log.SegmentSize() + 1
	return v.crowded(headroom*v.log.SegmentSize()+size, int(headroom*v.rows.Load()/segments))
}

// wants reports whether a body of this size is worth writing. While the volume has room, everything is.
func (v *volume) wants(st *stripe, count worth.Count, size int64) bool {
	return size <= v.limit.Load()/4 && (!v.full(size) || st.demand.aboveBar(count, worth.ClassOf(size+usualFront)))
}
