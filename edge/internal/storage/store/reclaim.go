package store

import (
	"cmp"
	"math"
	"slices"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/worth"
)

// mostSurveyed bounds the segments whose labels are read to reclaim one, where nearly all is above the bar.
const mostSurveyed = 128

// A survey lists the records that would be lost with a segment.
type survey struct {
	segment *disk.Segment
	live    []liveRecord
	// whole is false if some labels could not be read.
	whole bool
}

// A liveRecord is in the segment, or is detached and has its body there.
type liveRecord struct {
	slot
	size int64
}

// walk is Segment.Walk, with each label decoded.
func (v *volume) walk(seg *disk.Segment, visit func(l diskLabel, p disk.Place, size int64)) (whole bool) {
	var labels int64
	defer func() { v.tier.labelsRead.Add(labels) }()
	defer v.steps.Add(1)
	return seg.Walk(func(b []byte, p disk.Place, size int64) {
		labels++
		if l, err := decodeDiskLabel(b); err == nil {
			visit(l, p, size)
		}
	})
}

func (v *volume) survey(seg *disk.Segment) *survey { return v.surveyInto(new(survey), seg) }

// surveyInto uses the memory of an earlier survey again.
func (v *volume) surveyInto(s *survey, seg *disk.Segment) *survey {
	s.segment, s.live = seg, s.live[:0]
	detached := map[disk.Place]int{}
	var slots []slot
	s.whole = v.walk(seg, func(l diskLabel, p disk.Place, size int64) {
		a := l.address()
		st := v.store.lock(a.ID)
		slots = st.slotsAt(a, slots[:0])
		st.mu.Unlock()
		for _, sl := range slots {
			if sl.volume != v || sl.Place() != p && !v.pointsInto(sl, l, p, size) {
				continue
			}
			if i, listed := detached[sl.Place()]; listed {
				s.live[i].size += size
				continue
			}
			if sl.Has(diskindex.Detached) {
				detached[sl.Place()] = len(s.live)
			}
			s.live = append(s.live, liveRecord{sl, size})
		}
	})
	return s
}

// pointsInto reports whether a slot's record has the body of another, which is described by the other arguments.
func (v *volume) pointsInto(sl slot, l diskLabel, p disk.Place, size int64) bool {
	if !sl.Has(diskindex.Detached) || l.detached || l.size < leastDetached {
		return false
	}
	loaded, err := v.log.Locate(sl.Place()).Read(frontGuess, disk.MayWait)
	loaded.Buffer.Release()
	return err == nil && loaded.Extent.Within(v.log.Locate(p), size)
}

func (v *volume) worthy(r liveRecord) bool {
	return v.store.stripe(r.address.ID).aboveBar(r.Count(), r.Class())
}

func (v *volume) worthyShare(s *survey) float64 {
	var bytes int64
	for _, r := range s.live {
		if v.worthy(r) {
			bytes += r.size
		}
	}
	return float64(bytes) / float64(max(s.segment.Size(), 1))
}

// makeRoom reclaims segments until more records fit, on the device and in the index. The caller holds working.
func (v *volume) makeRoom(bytes int64, records int) {
	for v.usable() {
		crowded := v.crowded(min(bytes, v.limit.Load()/2), records)
		if !crowded && !v.log.Cluttered() {
			return
		}
		sealed := v.log.Sealed()
		if len(sealed) == 0 {
			return
		}
		if crowded {
			v.reclaim(sealed)
		} else {
			s := v.survey(slices.MinFunc(sealed, func(a, b *disk.Segment) int { return cmp.Compare(a.Size(), b.Size()) }))
			v.rewrite(s.segment, s.live)
			v.retire(s)
		}
		v.step(0)
	}
}

// reclaim frees one of the oldest segments, and writes again what is worth it.
func (v *volume) reclaim(sealed []*disk.Segment) {
	v.tier.setBars()
	s, candidate, least := &v.surveys[0], &v.surveys[1], math.Inf(1)
	victim := worth.Reclaim(min(len(sealed), mostSurveyed), func(i int) float64 {
		share := v.worthyShare(v.surveyInto(candidate, sealed[i]))
		if v.step(0); share < least {
			s, candidate, least = candidate, s, share
		}
		return share
	})
	if s.segment != sealed[victim] {
		v.surveyInto(s, sealed[victim])
	}
	for _, seg := range sealed[:victim] {
		if v.walk(seg, func(l diskLabel, _ disk.Place, _ int64) { v.groups.add(l.Name) }) {
			v.log.Postpone(seg)
		} else { // The filter would forget the groups that could not be read.
			v.retire(v.survey(seg))
		}
		v.groups.segmentPassed(len(v.log.Segments()))
	}
	bytes, records := int64(worth.MaxRewritten*float64(s.segment.Size())), int(worth.MaxRewritten*float64(len(s.live)))
	if v.rows.Load() < v.maxRows/2 {
		records = len(s.live)
	}
	var kept []liveRecord
	for _, r := range s.live {
		if v.worthy(r) && r.size <= bytes && len(kept) < records {
			kept, bytes = append(kept, r), bytes-r.size
		}
	}
	if free, _, err := v.log.Free(); err == nil && free > s.segment.Size() {
		v.rewrite(s.segment, kept)
	}
	v.retire(s)
	v.groups.segmentPassed(len(v.log.Segments()))
}

// rewrite appends records again, in their order, so a page's stay together.
func (v *volume) rewrite(from *disk.Segment, records []liveRecord) {
	v.reclaiming = from
	defer func() { v.reclaiming = nil }()
	var batch []*job
	var size int64
	ahead := 0
	for i, r := range records {
		if i == ahead {
			ahead += v.readAhead(records[i:])
		}
		if j := v.jobAgain(r.slot); j != nil {
			batch, size = append(batch, j), size+r.size
		}
		if size >= min(v.log.BatchSize(), v.queueLimit/8) || i == len(records)-1 {
			v.writeBatch(batch)
			batch, size = batch[:0], 0
		}
	}
	if len(records) > 0 {
		_, _ = v.log.Sync() // The syncer deals with what has failed.
	}
}

// readAhead has the first records brought in a few large reads, and returns how many it has dealt with.
func (v *volume) readAhead(records []liveRecord) (n int) {
	const window, gap = 4 << 20, 64 << 10
	for total := int64(0); n < len(records) && total < window; {
		first, size := v.log.Locate(records[n].Place()), min(records[n].size, window)
		for n++; n < len(records) && size < window; n++ {
			next := first.To(v.log.Locate(records[n].Place()))
			if next < 0 || next > size+gap {
				break
			}
			size = next + min(records[n].size, window)
		}
		first.ReadAhead(size)
		total += size
	}
	return n
}

// jobAgain begins the job of writing a record again, unless it is gone or purged.
func (v *volume) jobAgain(sl slot) *job {
	e, page, err := v.read(sl, v.log.Locate(sl.Place()), sl.Class().Size() <= smallRecord && !sl.Has(diskindex.Detached), disk.MayWait)
	if err != nil {
		return nil
	}
	defer e.Release()
	st := v.store.lock(e.id)
	defer st.mu.Unlock()
	if !st.checkPurges(e, sl) {
		return nil
	}
	j := &job{entry: e, page: page, volume: v, replaces: &sl, count: sl.current().Count()}
	st.begin(j)
	return j
}

// retire deletes a segment. The caller holds working.
func (v *volume) retire(s *survey) {
	err := v.log.Retire(s.segment, func() {
		for _, r := range s.live {
			st := v.store.lock(r.address.ID)
			if st.forgetSlot(r.slot) && v.log.Locate(r.Place()).Segment != s.segment {
				st.mark(r.slot, disk.Dead)
			}
			st.mu.Unlock()
		}
		if !s.whole {
			v.forgetWhere(func(r diskindex.Row) bool { return v.log.Locate(r.Place()).Segment == s.segment })
		}
	})
	if err != nil {
		v.lose(err)
	}
}

// retireAll deletes segments, with all that is in them.
func (v *volume) retireAll(segments []*disk.Segment) {
	v.working.Lock()
	defer v.working.Unlock()
	for _, seg := range segments {
		if v.closed.Load() || !slices.Contains(v.log.Segments(), seg) {
			continue
		}
		s := &survey{segment: seg, whole: true}
		if v.rows.Load() > 0 {
			s = v.survey(seg)
		}
		v.retire(s)
	}
}
