package store

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// writePause is how long the disk is left alone after a failed write.
	writePause = 30 * time.Second
	// gatherTime lets a burst of Puts share one write.
	gatherTime = 2 * time.Millisecond
)

// queue holds the entries on their way to the disk, within a limit. Store.mu guards it.
type queue struct {
	limit, bytes int64
	waiting      []*Entry
	unwritten    map[uint64][]*Entry // by ID: waiting, or being written
}

// add reports false if there is no room. An empty queue takes any size.
func (q *queue) add(e *Entry) bool {
	if len(q.waiting) > 0 && q.bytes+e.charge() > q.limit {
		return false
	}
	q.waiting, q.bytes = append(q.waiting, e), q.bytes+e.charge()
	q.unwritten[e.id] = append(q.unwritten[e.id], e)
	return true
}

// take returns the oldest entries, up to a size but at least one. They count until they are done.
func (q *queue) take(size int64) []*Entry {
	var n int
	for ; n < len(q.waiting); n++ {
		if size -= q.waiting[n].charge(); n > 0 && size < 0 {
			break
		}
	}
	batch := slices.Clone(q.waiting[:n])
	clear(q.waiting[:n])
	q.waiting = q.waiting[n:]
	return batch
}

func (q *queue) done(batch []*Entry) {
	for _, e := range batch {
		q.bytes -= e.charge()
		i := slices.Index(q.unwritten[e.id], e)
		if q.unwritten[e.id] = slices.Delete(q.unwritten[e.id], i, i+1); len(q.unwritten[e.id]) == 0 {
			delete(q.unwritten, e.id)
		}
	}
}

// enqueue hands an entry to the writer. If the queue is full, the writer will
// look for it in memory later. The caller holds mu.
func (t *tier) enqueue(e *Entry) {
	if t == nil || e.Spare() || t.cfg.MemoryOnly != nil && t.cfg.MemoryOnly(e) {
		return
	}
	wait.Signal(t.writeDue)
	if !t.paused() && t.queue.add(e) {
		e.state.Or(stateOnDisk)
		t.mem.census.count(e.Name, +1)
	} else {
		t.backlog = true
	}
}

// unwritten needs mu.
func (t *tier) unwritten(id uint64) []*Entry {
	if t == nil {
		return nil
	}
	return t.queue.unwritten[id]
}

func (t *tier) writer(ctx context.Context) {
	for wait.On(ctx, t.writeDue) == nil && wait.For(ctx, max(gatherTime, Time(t.pausedUntil.Load()).Sub(Now()))) == nil {
		t.ifOpen(t.writeAll)
	}
}

func (t *tier) paused() bool { return t.untrusted.Load() || Now() < Time(t.pausedUntil.Load()) }

// writeAll writes the queue, and then what did not fit in it.
func (t *tier) writeAll() {
	t.catchingUp.Lock()
	defer t.catchingUp.Unlock()
	t.writeQueue()
	t.mu.Lock()
	backlog := t.backlog && !t.paused()
	t.backlog = t.backlog && !backlog
	t.mu.Unlock()
	if !backlog {
		return
	}
	for e := range t.mem.all {
		if e.is(stateOnDisk) || !t.rules.alive(e) {
			continue
		}
		t.mu.Lock()
		full := t.queue.bytes+e.charge() > t.queue.limit/2
		t.mu.Unlock()
		if full {
			t.writeQueue()
		}
		t.mu.Lock()
		if t.mem.resident(e) && !e.is(stateOnDisk) {
			t.enqueue(e)
		}
		t.mu.Unlock()
	}
	t.writeQueue()
}

// writeQueue writes at least what is queued when it is called.
func (t *tier) writeQueue() {
	t.mu.Lock()
	left := len(t.queue.waiting)
	t.mu.Unlock()
	for {
		n := t.writeBatch()
		if left -= n; n == 0 || left <= 0 {
			return
		}
	}
}

// writeBatch returns how many entries it took from the queue.
func (t *tier) writeBatch() int {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.mu.Lock()
	batch := t.queue.take(t.log.BatchSize())
	t.mu.Unlock()
	var entries []*Entry
	var records []disk.Record
	var fronts []byte
	var size int64
	for _, e := range batch {
		start := len(fronts)
		fronts = appendLabel(fronts, e, 0)
		middle := len(fronts)
		fronts = appendHead(fronts, e, 0)
		r := disk.Record{Label: fronts[start:middle], Head: fronts[middle:], Body: e.Body}
		if t.rules.alive(e) && !e.is(stateDropped) && t.log.Takes(r) {
			entries, records, size = append(entries, e), append(records, r), size+r.Size()
		}
	}
	places := t.appendRecords(records, size)

	t.mu.Lock()
	defer t.mu.Unlock()
	for i, e := range entries {
		if places == nil {
			e.state.And(^stateOnDisk)
			t.backlog = true
			wait.Signal(t.writeDue)
		} else {
			t.commit(e, places[i])
		}
	}
	for _, e := range batch {
		t.mem.census.count(e.Name, -1)
	}
	t.queue.done(batch)
	t.mem.fit()
	return len(batch)
}

// appendRecords returns nil if nothing was written. The caller holds writing.
func (t *tier) appendRecords(records []disk.Record, size int64) []disk.Place {
	if len(records) == 0 || t.paused() {
		return nil
	}
	t.makeRoom(size, len(records))
	places, err := t.log.Append(records)
	if err == nil {
		wait.Signal(t.syncDue)
		return places
	}
	t.pausedUntil.Store(int64(Now().Add(writePause)))
	t.faults.warn("the disk cache cannot be written; new entries are kept in memory only", err)
	segments := t.log.Segments()
	switch {
	case errors.Is(err, disk.ErrStray):
		t.retire(segments[len(segments)-1])
	case disk.IsFull(err) && len(segments) > 0:
		t.retire(segments[0]) // the state file needs room, and so will the next try
	}
	return nil
}

// commit indexes a written entry, with whatever befell it during the write. The caller holds mu.
func (t *tier) commit(e *Entry, p disk.Place) {
	if e.is(statePurged | stateDropped) {
		t.mark(e.id, p, disk.Dead)
		return
	}
	if old, ok := t.mem.shard(e.id).slots.find(e.id, e.part()); ok {
		t.mark(e.id, old.place, disk.Dead)
	}
	t.mem.census.count(e.Name, +1)
	t.addSlot(e.id, slot{part: e.part(), place: p, first: e.Slice == 0})
	t.purgeSlot(e.id, e.part(), p, e.state.Load())
	t.writes++
}

// makeRoom retires the oldest segments until more records fit, on disk and in
// the index. The caller holds writing.
func (t *tier) makeRoom(size int64, records int) {
	for {
		t.mu.Lock()
		indexFull := (t.mem.stats.DiskEntries+int64(records))*slotCharge > t.cfg.Memory/indexShare
		t.mu.Unlock()
		if !indexFull && !t.log.Crowded(size) {
			return
		}
		segments := t.log.Segments()
		if len(segments) == 0 {
			return
		}
		t.retire(segments[0])
	}
}

// retire deletes a segment. The caller holds writing.
func (t *tier) retire(segment uint32) {
	whole, err := t.log.Retire(segment, func(b []byte, p disk.Place) {
		if l, err := decodeLabel(b); err == nil {
			t.mu.Lock()
			if sl, ok := t.mem.shard(nameID(l.Name)).slots.find(nameID(l.Name), l.part()); ok && sl.place == p {
				t.mem.census.count(l.Name, -1)
			}
			t.release(nameID(l.Name), l.part(), p)
			t.mu.Unlock()
		}
	})
	if !whole {
		t.releaseSegment(segment)
	}
	if err != nil && !t.untrusted.Swap(true) {
		t.cfg.Log.Error("the disk cache is failing and will not be written until a restart; empty its folder before then", "dir", t.cfg.Dir, "error", err)
	}
}

// releaseSegment searches the index for records whose labels cannot be read.
func (t *tier) releaseSegment(segment uint32) {
	for i := range t.mem.shards {
		lost := map[slot]uint64{}
		t.mu.Lock()
		for id, sl := range t.mem.shards[i].slots.all {
			if sl.place.Segment == segment {
				lost[sl] = id
			}
		}
		for sl, id := range lost {
			t.release(id, sl.part, sl.place)
		}
		t.mu.Unlock()
	}
}

// release forgets a record of a retired segment. If its entry is still in
// memory it is written again, or the hottest entries would be the ones missing
// after a restart. That needs a disk well larger than memory's content, else
// the rewriting would never end. The caller holds mu.
func (t *tier) release(id, part uint64, p disk.Place) {
	sh := t.mem.shard(id)
	sl, ok := sh.slots.find(id, part)
	if !ok || sl.place != p {
		return
	}
	t.mem.removeSlot(id, sl)
	roomy := t.mem.stats.Bytes < t.cfg.DiskBytes/2 && t.mem.stats.Entries*slotCharge < t.cfg.Memory/indexShare/2
	if e := sh.byPart(id, part); e != nil && roomy {
		e.state.And(^stateOnDisk)
		t.enqueue(e)
	}
}
