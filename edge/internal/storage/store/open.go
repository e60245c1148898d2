package store

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/headroom"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

// startPatience is how long a start waits for a device that makes no progress. To give one up costs its entries.
const startPatience = 30 * time.Second

// open goes on without the devices that are failing. A folder that cannot be one is an error if there is no other.
func (t *tier) open(s *Store) error {
	cfg := &s.cfg
	t.store, t.faults.log = s, cfg.Log
	opened := make([]opening, len(cfg.Devices))
	wait.Each(cfg.Devices, func(i int, device Device) { opened[i] = openVolume(s, device) })
	var refusal error
	for i, o := range opened {
		switch {
		case o.err == nil:
			o.volume.number, t.volumes = len(t.volumes), append(t.volumes, o.volume)
			s.budget.tables.Add(o.volume.groups.init(cfg.Memory) + min(o.volume.log.BatchSize(), 256<<10))
		case disk.IsRefusal(o.err), len(opened) == 1 && !disk.IsFault(o.err):
			refusal = cmp.Or(refusal, o.err)
		default:
			t.faults.count.Add(1)
			cfg.Log.Warn("a disk cannot be opened, and the cache goes without it", "dir", cfg.Devices[i].Dir, "error", o.err)
		}
	}
	if refusal != nil {
		t.eachVolume(func(v *volume) { v.log.Close() })
		return refusal
	}
	if len(t.volumes) == 0 {
		return nil
	}
	t.scale = worth.NewScale(cfg.EvictionOptions.RequestBytes)
	s.budget.tables.Add(headroom.BesideDisk(cfg.Memory))
	var bytes float64
	for _, v := range t.volumes {
		bytes += float64(v.size)
	}
	for _, v := range t.volumes {
		v.maxRows = int64(float64(cfg.Memory*2/5/indexCharge) * float64(v.size) / bytes)
		v.queueLimit = cfg.Memory / queueShare / int64(len(t.volumes))
	}
	s.eachStripe(func(st *stripe) { st.queue.waiting = make([][]*job, len(t.volumes)) })
	t.loadNotes()
	ready := make(chan struct{})
	defer close(ready)
	t.eachVolume(func(v *volume) { v.start(ready) })
	t.setBars()
	t.notes.beginRun()
	return nil
}

type opening struct {
	volume *volume
	err    error
}

// openVolume leaves a device that does not answer to finish by itself.
func openVolume(s *Store, device Device) opening {
	v := &volume{store: s, tier: &s.disk, dir: device.Dir, seed: nameID(device.Dir), size: min(device.Bytes, disk.MaxLimit)}
	for _, due := range []*chan struct{}{&v.writeDue, &v.writeNow, &v.syncDue, &v.maintenanceDue} {
		*due = make(chan struct{}, 1)
	}
	v.syncer.volume, v.reclaimer.volume = v, v
	v.pace.Store(4 * leastPace)
	var err error
	opened := make(chan struct{})
	go func() {
		defer close(opened)
		if v.log, err = disk.Open(v.dir, disk.Options{Limit: v.size, Alloc: s.alloc, Steps: &v.steps, Hook: s.cfg.hook}); err == nil {
			v.measure()
			v.syncer.found, v.syncer.foundRules, v.syncer.untrusted = v.syncer.loadNotes()
		}
	}()
	if v.finishes(opened, startPatience) {
		return opening{v, err}
	}
	go func() {
		if <-opened; err == nil {
			v.log.Close()
		}
	}()
	return opening{err: disk.ErrStalled}
}

// start returns once the volume has recovered, or has been given up. Its work begins when the tier is ready.
func (v *volume) start(ready <-chan struct{}) {
	recovered := make(chan struct{})
	v.workers.Go(func() {
		v.recover()
		close(recovered)
		<-ready
		for _, work := range [...]func(context.Context){v.keepWriting, v.syncer.keepSyncing, v.maintain, v.keepHouse} {
			v.workers.Go(func() { work(v.store.life) })
		}
		wait.Signal(v.writeDue) // The limits may be smaller than they were.
		wait.Signal(v.syncDue)
	})
	if !v.finishes(recovered, startPatience) {
		v.lose(disk.ErrStalled)
	}
}

// recover loads the index. If the volume is given up meanwhile, the store is shared by the time that this goes on.
func (v *volume) recover() {
	err := v.log.Restore(v.loadCheckpoint)
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			v.store.cfg.Log.Warn("the disk cache's index cannot be used, and is rebuilt", "dir", v.dir, "error", err)
		}
		v.forgetWhere(func(diskindex.Row) bool { return true })
	}
	if err = v.syncer.untrusted; err == nil {
		err = v.log.Replay(v.replay)
	}
	if err != nil && len(v.log.Segments()) > 0 {
		v.tier.faults.warn("the disk cache cannot be trusted and starts empty", err)
		v.forgetWhere(func(diskindex.Row) bool { return true })
		v.reclaimer.retireAll(v.log.Segments())
	}
	v.groups.restart(len(v.log.Segments()))
	v.checkpointed.Store(int64(Now()))
	if v.syncer.sync(); v.lost.Load() {
		return
	}
	v.store.cfg.Log.Info("disk cache opened", "dir", v.dir, "entries", v.rows.Load(), "bytes", v.log.Used(),
		"took", Now().Sub(v.store.opened).Round(time.Millisecond))
}
