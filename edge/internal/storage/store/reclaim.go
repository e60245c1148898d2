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

// A reclaimer frees a volume's segments. The volume's working lock guards it.
type reclaimer struct {
	volume *volume
	// reclaiming is the segment whose records are being written again, if any.
	reclaiming *disk.Segment
	surveys    [2]survey
}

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

func (rc *reclaimer) survey(seg *disk.Segment) *survey { return rc.surveyInto(new(survey), seg) }

// surveyInto uses the memory of an earlier survey again.
func (rc *reclaimer) surveyInto(s *survey, seg *disk.Segment) *survey {
	v := rc.volume
	s.segment, s.live = seg, s.live[:0]
	detached := map[disk.Place]int{}
	var slots []slot
	s.whole = v.walk(seg, func(l diskLabel, p disk.Place, size int64) {
		a := l.address()
		st := v.store.lock(a.ID)
		slots = st.index.slotsAt(a, slots[:0])
		st.mu.Unlock()
		for _, sl := range slots {
			if sl.volume != v || sl.Place() != p && !rc.pointsInto(sl, l, p, size) {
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
func (rc *reclaimer) pointsInto(sl slot, l diskLabel, p disk.Place, size int64) bool {
	if !sl.Has(diskindex.Detached) || l.detached || l.size < leastDetached {
		return false
	}
	loaded, err := rc.volume.log.Locate(sl.Place()).Read(frontGuess, disk.MayWait)
	loaded.Buffer.Release()
	return err == nil && loaded.Extent.Within(rc.volume.log.Locate(p), size)
}

func (rc *reclaimer) worthy(r liveRecord) bool {
	return rc.volume.store.stripe(r.address.ID).demand.aboveBar(r.Count(), r.Class())
}

func (rc *reclaimer) worthyShare(s *survey) float64 {
	var bytes int64
	for _, r := range s.live {
		if rc.worthy(r) {
			bytes += r.size
		}
	}
	return float64(bytes) / float64(max(s.segment.Size(), 1))
}

// makeRoom reclaims segments until more records fit, on the device and in the index. The caller holds working.
func (rc *reclaimer) makeRoom(bytes int64, records int) {
	v := rc.volume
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
			rc.reclaim(sealed)
		} else {
			s := rc.survey(slices.MinFunc(sealed, func(a, b *disk.Segment) int { return cmp.Compare(a.Size(), b.Size()) }))
			rc.rewrite(s.segment, s.live)
			rc.retire(s)
		}
		v.step(0)
	}
}

// reclaim frees one of the oldest segments, and writes again what is worth it.
func (rc *reclaimer) reclaim(sealed []*disk.Segment) {
	v := rc.volume
	v.tier.setBars()
	s, candidate, least := &rc.surveys[0], &rc.surveys[1], math.Inf(1)
	victim := worth.Reclaim(min(len(sealed), mostSurveyed), func(i int) float64 {
		share := rc.worthyShare(rc.surveyInto(candidate, sealed[i]))
		if v.step(0); share < least {
			s, candidate, least = candidate, s, share
		}
		return share
	})
	if s.segment != sealed[victim] {
		rc.surveyInto(s, sealed[victim])
	}
	for _, seg := range sealed[:victim] {
		if v.walk(seg, func(l diskLabel, _ disk.Place, _ int64) { v.groups.add(l.Name) }) {
			v.log.Postpone(seg)
		} else { // The filter would forget the groups that could not be read.
			rc.retire(rc.survey(seg))
		}
		v.groups.segmentPassed(len(v.log.Segments()))
	}
	bytes, records := int64(worth.MaxRewritten*float64(s.segment.Size())), int(worth.MaxRewritten*float64(len(s.live)))
	if v.rows.Load() < v.maxRows/2 {
		records = len(s.live)
	}
	var kept []liveRecord
	for _, r := range s.live {
		if rc.worthy(r) && r.size <= bytes && len(kept) < records {
			kept, bytes = append(kept, r), bytes-r.size
		}
	}
	if free, _, err := v.log.Free(); err == nil && free > s.segment.Size() {
		rc.rewrite(s.segment, kept)
	}
	rc.retire(s)
	v.groups.segmentPassed(len(v.log.Segments()))
}

// rewrite appends records again, in their order, so a page's stay together.
func (rc *reclaimer) rewrite(from *disk.Segment, records []liveRecord) {
	v := rc.volume
	rc.reclaiming = from
	defer func() { rc.reclaiming = nil }()
	var batch []*job
	var size int64
	ahead := 0
	for i, r := range records {
		if i == ahead {
			ahead += rc.readAhead(records[i:])
		}
		if j := rc.jobAgain(r.slot); j != nil {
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
func (rc *reclaimer) readAhead(records []liveRecord) (n int) {
	const window, gap = 4 << 20, 64 << 10
	for total := int64(0); n < len(records) && total < window; {
		first, size := rc.volume.log.Locate(records[n].Place()), min(records[n].size, window)
		for n++; n < len(records) && size < window; n++ {
			next := first.To(rc.volume.log.Locate(records[n].Place()))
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
func (rc *reclaimer) jobAgain(sl slot) *job {
	v := rc.volume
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
	st.queue.begin(j)
	return j
}

// retire deletes a segment. The caller holds working.
func (rc *reclaimer) retire(s *survey) {
	v := rc.volume
	err := v.log.Retire(s.segment, func() {
		for _, r := range s.live {
			st := v.store.lock(r.address.ID)
			if st.index.forget(r.slot) && v.log.Locate(r.Place()).Segment != s.segment {
				st.index.mark(r.slot, disk.Dead)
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
func (rc *reclaimer) retireAll(segments []*disk.Segment) {
	v := rc.volume
	v.working.Lock()
	defer v.working.Unlock()
	for _, seg := range segments {
		if v.closed.Load() || !slices.Contains(v.log.Segments(), seg) {
			continue
		}
		s := &survey{segment: seg, whole: true}
		if v.rows.Load() > 0 {
			s = rc.survey(seg)
		}
		rc.retire(s)
	}
}
