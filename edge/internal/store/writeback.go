package store

import (
	"errors"
	"slices"
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

const (
	// writePause is how long the disk is left alone after a failed write.
	writePause = 30 * time.Second
	// gatherTime lets a burst of Puts share one write.
	gatherTime = 2 * time.Millisecond
)

// enqueue hands an entry to the writer. If the queue is full, the writer will
// look for it in memory later. The caller holds mu.
func (s *Store) enqueue(e *Entry) {
	t := s.disk
	if t == nil || e.Spare() {
		return
	}
	signal(t.writeDue)
	if t.paused() || (len(t.queue) > 0 && t.queuedBytes+e.charge() > s.cfg.Memory/queueShare) {
		t.backlog = true
		return
	}
	e.state.Or(stateOnDisk)
	t.queue, t.queuedBytes = append(t.queue, e), t.queuedBytes+e.charge()
	t.unwritten[e.id] = append(t.unwritten[e.id], e)
}

func (t *tier) paused() bool { return t.untrusted.Load() || Now() < Time(t.pausedUntil.Load()) }

func (s *Store) writer() {
	for s.await(s.disk.writeDue) && s.rest(max(gatherTime, Time(s.disk.pausedUntil.Load()).Sub(Now()))) {
		s.usingDisk(s.writeAll)
	}
}

// Flush returns once what has been stored is on disk, as far as the disk takes it.
func (s *Store) Flush() {
	s.usingDisk(func() {
		s.writeAll()
		s.checkpoint()
	})
}

// usingDisk runs f unless there is no disk or it has been closed, and reports which.
func (s *Store) usingDisk(f func()) bool {
	if s.disk == nil {
		return false
	}
	s.disk.use.RLock()
	defer s.disk.use.RUnlock()
	if !s.disk.closed {
		f()
	}
	return !s.disk.closed
}

// writeAll writes the queue, and then what did not fit in it.
func (s *Store) writeAll() {
	t := s.disk
	t.catchingUp.Lock()
	defer t.catchingUp.Unlock()
	s.writeQueue()
	s.mu.Lock()
	backlog := t.backlog && !t.paused()
	t.backlog = t.backlog && !backlog
	s.mu.Unlock()
	if !backlog {
		return
	}
	for e := range s.Entries() {
		if e.is(stateOnDisk) {
			continue
		}
		s.mu.Lock()
		full := t.queuedBytes+e.charge() > s.cfg.Memory/queueShare/2
		s.mu.Unlock()
		if full {
			s.writeQueue()
		}
		s.mu.Lock()
		if s.resident(e) && !e.is(stateOnDisk) {
			s.enqueue(e)
		}
		s.mu.Unlock()
	}
	s.writeQueue()
}

// writeQueue writes at least what is queued when it is called.
func (s *Store) writeQueue() {
	s.mu.Lock()
	left := len(s.disk.queue)
	s.mu.Unlock()
	for {
		n := s.writeBatch()
		if left -= n; n == 0 || left <= 0 {
			return
		}
	}
}

// writeBatch returns how many entries it took from the queue.
func (s *Store) writeBatch() int {
	t := s.disk
	t.writing.Lock()
	defer t.writing.Unlock()
	batch := s.takeBatch()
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
		if s.alive(e) && !e.is(stateDropped) && t.log.Takes(r) {
			entries, records, size = append(entries, e), append(records, r), size+r.Size()
		}
	}
	places := s.appendRecords(records, size)

	s.mu.Lock()
	defer s.mu.Unlock()
	for i, e := range entries {
		if places == nil {
			e.state.And(^stateOnDisk)
			t.backlog = true
			signal(t.writeDue)
		} else {
			s.commit(e, places[i])
		}
	}
	for _, e := range batch {
		t.queuedBytes -= e.charge()
		i := slices.Index(t.unwritten[e.id], e)
		if t.unwritten[e.id] = slices.Delete(t.unwritten[e.id], i, i+1); len(t.unwritten[e.id]) == 0 {
			delete(t.unwritten, e.id)
		}
	}
	s.fit()
	return len(batch)
}

func (s *Store) takeBatch() []*Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.disk
	var n int
	for size := int64(0); n < len(t.queue); n++ {
		if size += t.queue[n].charge(); n > 0 && size > t.log.BatchSize() {
			break
		}
	}
	batch := slices.Clone(t.queue[:n])
	clear(t.queue[:n])
	t.queue = t.queue[n:]
	return batch
}

// appendRecords returns nil if nothing was written. The caller holds writing.
func (s *Store) appendRecords(records []disk.Record, size int64) []disk.Place {
	t := s.disk
	if len(records) == 0 || t.paused() {
		return nil
	}
	s.makeRoom(size, len(records))
	places, err := t.log.Append(records)
	if err == nil {
		signal(t.syncDue)
		return places
	}
	t.pausedUntil.Store(int64(Now().Add(writePause)))
	s.warn("the disk cache cannot be written; new entries are kept in memory only", err)
	segments := t.log.Segments()
	switch {
	case errors.Is(err, disk.ErrStray):
		s.retire(segments[len(segments)-1])
	case disk.IsFull(err) && len(segments) > 0:
		s.retire(segments[0]) // the state file needs room, and so will the next try
	}
	return nil
}

// commit indexes a written entry, with whatever befell it during the write. The caller holds mu.
func (s *Store) commit(e *Entry, p disk.Place) {
	if e.is(statePurged | stateDropped) {
		s.mark(e.id, p, disk.Dead)
		return
	}
	if old, ok := s.shard(e.id).slots.find(e.id, e.part()); ok {
		s.mark(e.id, old.place, disk.Dead)
	}
	s.index(e.id, slot{part: e.part(), place: p, first: e.Slice == 0})
	s.purgeSlot(e.id, e.part(), p, e.state.Load())
	s.stats.DiskWrites++
}

// makeRoom retires the oldest segments until more records fit, on disk and in
// the index. The caller holds writing.
func (s *Store) makeRoom(size int64, records int) {
	for {
		s.mu.Lock()
		indexFull := (s.stats.DiskEntries+int64(records))*slotCharge > s.cfg.Memory/indexShare
		s.mu.Unlock()
		if !indexFull && !s.disk.log.Crowded(size) {
			return
		}
		segments := s.disk.log.Segments()
		if len(segments) == 0 {
			return
		}
		s.retire(segments[0])
	}
}

// retire deletes a segment. The caller holds writing.
func (s *Store) retire(segment uint32) {
	whole, err := s.disk.log.Retire(segment, func(b []byte, p disk.Place) {
		if l, err := decodeLabel(b); err == nil {
			s.mu.Lock()
			s.release(nameID(l.Name), l.part(), p)
			s.mu.Unlock()
		}
	})
	if !whole {
		s.releaseSegment(segment)
	}
	if err != nil && !s.disk.untrusted.Swap(true) {
		s.cfg.Log.Error("the disk cache is failing and will not be written until a restart; empty its folder before then", "dir", s.cfg.Dir, "error", err)
	}
}

// releaseSegment searches the index for records whose labels cannot be read.
func (s *Store) releaseSegment(segment uint32) {
	for i := range s.shards {
		lost := map[slot]uint64{}
		s.mu.Lock()
		for id, sl := range s.shards[i].slots.all {
			if sl.place.Segment == segment {
				lost[sl] = id
			}
		}
		for sl, id := range lost {
			s.release(id, sl.part, sl.place)
		}
		s.mu.Unlock()
	}
}

// release forgets a record of a retired segment. If its entry is still in
// memory it is written again, or the hottest entries would be the ones missing
// after a restart. That needs a disk well larger than memory's content, else
// the rewriting would never end. The caller holds mu.
func (s *Store) release(id, part uint64, p disk.Place) {
	sh := s.shard(id)
	sl, ok := sh.slots.find(id, part)
	if !ok || sl.place != p {
		return
	}
	s.unindex(id, sl)
	roomy := s.stats.Bytes < s.cfg.DiskBytes/2 && s.stats.Entries*slotCharge < s.cfg.Memory/indexShare/2
	if e := sh.byPart(id, part); e != nil && roomy {
		e.state.And(^stateOnDisk)
		s.enqueue(e)
	}
}
