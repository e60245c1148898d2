package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

const (
	// gatherTime lets the objects of a page view share one write, and so lie side by side.
	gatherTime = wait.Beat
	// leastDetached is the size from which a body that is on disk already is pointed to, and not written again.
	leastDetached = 1 << 10
)

func (v *volume) keepWriting(ctx context.Context) {
	for wait.On(ctx, v.writeDue) == nil {
		if wait.Out(ctx, gatherTime, v.writeNow); ctx.Err() != nil {
			return
		}
		v.writeQueue()
	}
}

// writeQueue writes the jobs that are waiting.
func (v *volume) writeQueue() {
	v.working.Lock()
	defer v.working.Unlock()
	var jobs []*job
	v.store.eachStripe(func(st *stripe) {
		jobs, st.queue.waiting[v.number] = append(jobs, st.queue.waiting[v.number]...), nil
	})
	slices.SortStableFunc(jobs, func(a, b *job) int { return cmp.Compare(a.page, b.page) })
	defer v.writingSince.Store(0)
	v.step(0)
	v.measure()
	v.reclaimer.makeRoom(0, 0)
	for rest := jobs; len(rest) > 0; {
		n, size := 0, int64(0)
		for ; n < len(rest) && size < v.log.BatchSize() && int64(n) <= v.maxRows/64; n++ {
			size += rest[n].entry.Size() + int64(2*len(rest[n].entry.Name)+len(rest[n].entry.Head)) + usualFront/2
		}
		v.reclaimer.makeRoom(size, n)
		v.writeBatch(rest[:n])
		rest = rest[n:]
	}
	// The device has less room than it says, as under a quota. Without this, nothing new would ever be written.
	if segments := v.log.Segments(); v.refused && v.usable() && len(segments) > fewSegments {
		v.reclaimer.retire(v.reclaimer.survey(segments[0]))
	}
	v.refused = false
	v.store.fit()
}

// step notes that the writer has done something, which has taken so many bytes to the device.
func (v *volume) step(bytes int64) {
	const weighed = 8 << 20 // bytes, over which the pace is smoothed
	now := Now()
	v.steps.Add(1)
	if began := Time(v.writingSince.Swap(int64(now))); began != 0 && bytes > 0 {
		share := min(float64(bytes)/weighed, 1)
		perByte := (1-share)/float64(v.pace.Load()) + share*max(now.Sub(began).Seconds(), 1e-6)/float64(bytes)
		v.pace.Store(int64(1/perByte) + 1)
	}
}

// writeBatch writes jobs, and finishes them whatever becomes of that. The caller holds working.
func (v *volume) writeBatch(batch []*job) {
	v.writing.Lock()
	defer v.writing.Unlock()
	defer v.tier.progress.fire()
	jobs, records := make([]*job, 0, len(batch)), make([]disk.Record, 0, len(batch))
	v.labels = v.labels[:0]
	for _, j := range batch {
		st := v.store.lock(j.entry.id)
		wanted := !j.cancelled && v.store.rules.alive(j.entry)
		if st.mu.Unlock(); wanted {
			if r := v.record(j); v.log.Takes(int64(len(r.Label)), j.entry.Size()) {
				jobs, records = append(jobs, j), append(records, r)
				continue
			}
		}
		st.locked(func() { st.queue.finish(j) })
	}
	written := v.append(records)
	for i, j := range jobs {
		st := v.store.lock(j.entry.id)
		if written != nil {
			v.commit(st, j, &records[i], written[i])
		} else {
			st.queue.backlog = true
		}
		st.queue.finish(j)
		st.mu.Unlock()
	}
}

func (v *volume) record(j *job) disk.Record {
	e, extent := j.entry, j.entry.extent.Load()
	r := disk.Record{Group: j.page, Body: e.Body}
	r.Detached = v.log.Has(extent) && !extent.In(v.reclaimer.reclaiming) && e.Size() >= leastDetached
	if r.Detached || e.Streamed() {
		r.Body, r.Source = nil, extent
	}
	start := len(v.labels)
	v.labels = appendDiskLabel(v.labels, e, j.page, r.Detached)
	middle := len(v.labels)
	v.labels = appendHead(v.labels, e, 0)
	r.Label, r.Head = v.labels[start:middle], v.labels[middle:]
	return r
}

// append returns nil if nothing was written.
func (v *volume) append(records []disk.Record) []disk.Written {
	if len(records) == 0 || !v.usable() || Now() < Time(v.pausedUntil.Load()) {
		return nil
	}
	before := v.log.Used()
	written, err := v.log.Append(records)
	if err == nil {
		v.step(v.log.Used() - before)
		v.tier.writtenBytes.Add(max(v.log.Used()-before, 0))
		v.uncheckpointed.Add(int64(len(records)))
		return written
	}
	v.pausedUntil.Store(int64(Now().Add(writePause)))
	v.tier.faults.warn("a disk cannot be written; new entries are kept off it for a while", err)
	if v.refused = disk.IsFull(err); errors.Is(err, disk.ErrStray) {
		v.lose(err)
	}
	return nil
}

// commit indexes a written entry, with whatever befell it during the write.
func (v *volume) commit(st *stripe, j *job, r *disk.Record, w disk.Written) {
	e, size := j.entry, r.Size()
	if r.Detached {
		size += e.Size()
	}
	sl := slot{diskindex.NewRow(e.address(), w.Place, worth.ClassOf(size), j.count), e.address(), v}
	if j.cancelled || e.is(statePurged) || v.lost.Load() || j.replaces != nil && j.replaces.current() == nil {
		st.index.mark(sl, disk.Dead)
		return
	}
	sl.Set(diskindex.Detached, r.Detached)
	sl.Set(diskindex.Tracked, e.is(stateTracked))
	sl.Set(diskindex.HasSpare, e.is(stateHasSpare))
	if old := j.replaces; old != nil {
		v.tier.rewrites.Add(1)
		if st.index.forget(*old) && v.log.Locate(old.Place()).Segment != v.reclaimer.reclaiming {
			st.index.mark(*old, disk.Dead)
		}
		st.demand.remember(sl.address, 0)
	}
	v.groups.add(e.Name)
	v.newest.Store(max(v.newest.Load(), int64(e.FetchBegan)))
	st.index.add(sl)
	if st.index.purge(sl, e.state.Load()); !sl.address.Slice {
		st.index.limitRecords(sl)
	}
	if twin := st.occupant(e); twin != nil && twin.FetchBegan == e.FetchBegan && (twin == e || j.replaces != nil && !twin.Spare()) {
		twin.extent.Store(w.Extent)
	}
	v.tier.writes.Add(1)
}
