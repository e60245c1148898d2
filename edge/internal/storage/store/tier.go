package store

import (
	"cmp"
	"errors"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

const (
	// The index may take two fifths of memory, at indexCharge bytes a record, and the write queues an eighth.
	indexCharge = 20
	queueShare  = 8
)

// tier is the disk behind memory: a volume for each device that could be opened. An entry is written if it is worth
// that, whether or not memory keeps it, and read into memory again if it is worth that.
type tier struct {
	store   *Store
	volumes []*volume // never changes once the store is open
	scale   *worth.Scale
	// capacity is that of all volumes.
	capacity atomic.Int64
	faults   faults
	notes    notes

	// tickets counts what has been asked of syncs.
	tickets  atomic.Uint64
	progress progress
	// requests grows now and then while there are any.
	requests atomic.Int64

	reads, writes, rewrites, writtenBytes, labelsRead atomic.Int64
}

// eachVolume calls f for all at once, and waits for them.
func (t *tier) eachVolume(f func(*volume)) {
	wait.Each(t.volumes, func(_ int, v *volume) { f(v) })
}

// volumeFor picks among the volumes that can be written, by their sizes. A page's objects go to the same.
// One that has room comes first: until the tier as a whole is full, the bar is too low to reclaim any other by.
func (t *tier) volumeFor(id, page uint64) (best *volume) {
	if len(t.volumes) == 1 && t.volumes[0].writable() {
		return t.volumes[0]
	}
	least, room := math.Inf(1), false
	for _, v := range t.volumes {
		draw := (cmp.Or(page, id) ^ v.seed) * 0x9e3779b97f4a7c15
		draw = (draw ^ draw>>32) * 0xbf58476d1ce4e5b9
		cost, hasRoom := -math.Log(float64(draw>>11|1)/(1<<53))/float64(v.size), !v.full(0)
		if (hasRoom && !room || hasRoom == room && cost < least) && v.writable() {
			best, least, room = v, cost, hasRoom
		}
	}
	return best
}

// destination returns the volume that an entry would be written to, if any, and whether its body is there already.
func (t *tier) destination(e *Entry, page uint64) (_ *volume, hasBody bool) {
	for _, v := range t.volumes {
		if v.log.Has(e.extent.Load()) && v.writable() {
			return v, true
		}
	}
	return t.volumeFor(e.id, page), false
}

// unreadable reports whether a read has failed for good, and logs that if it is news.
func (t *tier) unreadable(err error) bool {
	switch {
	case errors.Is(err, disk.ErrUncached):
		return false
	case errors.Is(err, disk.ErrStalled):
		t.faults.warn("the disk does not answer; its entries count as misses until it does", err)
		return false
	case !errors.Is(err, disk.ErrDead):
		t.faults.warn("a cached entry could not be read from disk and counts as a miss", err)
	}
	return true
}

// faults counts disk errors, and logs at most one a minute.
type faults struct {
	log         *slog.Logger
	count, last atomic.Int64
}

func (f *faults) warn(message string, err error) {
	f.count.Add(1)
	now, last := Now(), f.last.Load()
	if now.Sub(Time(last)) >= time.Minute && f.last.CompareAndSwap(last, int64(now)) {
		f.log.Warn(message, "error", err)
	}
}
