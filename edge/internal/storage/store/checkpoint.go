package store

import (
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/disk"
	"github.com/covey-cdn/covey/edge/internal/storage/diskindex"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/internal/worth"
)

// A checkpoint spares a start the reading of every label, and keeps what has been learned. It is taken a shard at a
// time, while the volume is in use. A row that is out of date does no harm, since its record's mark decides.
//
// After the log's own section come these, with fixed-size values in 8 little-endian bytes:
//
//   - The version (1), the time of the latest fetch, and the number of stripes.
//   - For each shard, its rows of responses; and its rows of slices, each after its ID and part.
//   - For each stripe, the pairs of a normal ID and that of another spelling; and its history.
//   - The filter of groups.
const checkpointVersion = 1

// maintenance is the state of a volume's sweeps and checkpoints.
type maintenance struct {
	sweeping    sync.Mutex
	sweepWanted atomic.Bool
	swept       atomic.Uint32

	// uncheckpointed counts the records that a start would replay, and newest is the latest FetchBegan of any.
	uncheckpointed, newest atomic.Int64
	checkpointing          sync.Mutex
	// checkpointed is when the last one was taken, and requestsThen the tier's count at that time.
	checkpointed, requestsThen atomic.Int64
}

func (v *volume) maintain(ctx context.Context) {
	for wait.On(ctx, v.maintenanceDue) == nil {
		if v.sweepWanted.Swap(false) {
			v.sweep()
		}
		if v.checkpointDue() {
			v.checkpoint()
		}
	}
}

// checkpointDue keeps a start's replay to an eighth of the records. For the counts alone, it spends a hundredth of a
// slow device's time.
func (v *volume) checkpointDue() bool {
	const fewest, shortest = 16 << 10, time.Minute
	rows, age := v.rows.Load(), Now().Sub(Time(v.checkpointed.Load()))
	if v.uncheckpointed.Load() > max(rows/8, fewest) {
		return age > syncInterval
	}
	return age > max(shortest, time.Duration(rows*diskindex.RowBytes/(leastPace/100))*time.Second) && v.tier.requests.Load() != v.requestsThen.Load()
}

func appendFixed(dst []byte, values ...uint64) []byte {
	for _, value := range values {
		dst = binary.LittleEndian.AppendUint64(dst, value)
	}
	return dst
}

func fixed(b []byte, i int) uint64 { return binary.LittleEndian.Uint64(b[8*i:]) }

func (v *volume) checkpoint() {
	v.checkpointing.Lock()
	defer v.checkpointing.Unlock()
	v.working.Lock()
	layout, covered, newest := v.log.Layout(), v.uncheckpointed.Load(), v.newest.Load()
	v.working.Unlock()
	if !v.usable() {
		return
	}
	v.checkpointed.Store(int64(Now()))
	v.requestsThen.Store(v.tier.requests.Load())
	err := v.log.SaveCheckpoint(layout, func(save func([]byte)) error {
		save(appendFixed(nil, checkpointVersion, uint64(newest), uint64(len(v.store.stripes))))
		v.saveRows(save)
		v.saveStripes(save)
		save(v.groups.encode())
		// A record that the checkpoint leaves out must not be found by a start that does without it. One that
		// has been written again is not marked, so its segment must be gone.
		v.awaitWork()
		if v.syncer.syncMarks(); !v.usable() {
			return errors.New("the disk has been given up")
		}
		return nil
	})
	if err != nil {
		v.tier.faults.warn("the disk cache cannot save its index, so the next start will be slower", err)
		v.checkpointed.Store(int64(Now().Add(writePause)))
		return
	}
	v.uncheckpointed.Add(-covered)
}

func (v *volume) awaitWork() {
	v.working.Lock()
	defer v.working.Unlock()
}

func (v *volume) saveRows(save func([]byte)) {
	var responses, slices []byte
	for shard := range v.tables {
		responses, slices = responses[:0], slices[:0]
		v.store.stripeOfShard(shard).locked(func() {
			for a, r := range v.tables[shard].All(shard) {
				if a.Slice {
					slices = appendFixed(slices, a.ID, a.Part, r.Key, r.Info)
				} else {
					responses = appendFixed(responses, r.Key, r.Info)
				}
			}
		})
		save(responses)
		save(slices)
		v.steps.Add(1)
	}
}

func (v *volume) saveStripes(save func([]byte)) {
	var spellings, history []byte
	for i := range v.store.stripes {
		st := &v.store.stripes[i]
		spellings, history = spellings[:0], history[:0]
		st.locked(func() {
			for normal, ids := range st.spellings.others {
				for _, id := range ids {
					spellings = appendFixed(spellings, normal, id)
				}
			}
			if v.number == 0 {
				history = append(history, st.demand.history...)
			}
		})
		save(spellings)
		save(history)
	}
}

var errClockSetBack = errors.New("the clock has been set back")

func (v *volume) loadCheckpoint(next func() ([]byte, error)) error {
	head, err := next()
	switch {
	case v.syncer.untrusted != nil:
		return fs.ErrNotExist // It is as good as none.
	case err != nil:
		return err
	case len(head) != 3*8 || fixed(head, 0) != checkpointVersion:
		return errMalformed
	case Time(fixed(head, 1)) > v.store.opened:
		return errClockSetBack
	}
	v.newest.Store(int64(fixed(head, 1)))
	stripes := fixed(head, 2)
	load := func(take func(section []byte)) {
		var section []byte
		if err == nil {
			if section, err = next(); err == nil && !v.lost.Load() {
				take(section)
			}
			v.steps.Add(1)
		}
	}
	for shard := range v.tables {
		load(func(b []byte) { v.loadRows(shard, b) })
		load(func(b []byte) { v.loadSlices(shard, b) })
	}
	for i := uint64(0); i < stripes && err == nil; i++ {
		load(v.loadSpellings)
		load(func(b []byte) {
			if len(b) > 0 && stripes == uint64(len(v.store.stripes)) {
				st := &v.store.stripes[i]
				st.locked(func() {
					st.demand.makeHistory(len(b))
					copy(st.demand.history, b)
				})
			}
		})
	}
	load(v.groups.decode)
	return err
}

func (v *volume) loadRows(shard int, b []byte) {
	st, t := v.store.stripeOfShard(shard), &v.tables[shard]
	st.mu.Lock()
	defer st.mu.Unlock()
	t.Resize(len(b)/diskindex.RowBytes, v.store.budget.index)
	for ; len(b) >= diskindex.RowBytes; b = b[diskindex.RowBytes:] {
		if r := (diskindex.Row{Key: fixed(b, 0), Info: fixed(b, 1)}); r.Key != 0 && v.log.Checkpointed(r.Place()) {
			st.index.add(slot{r, address{ID: r.ID(shard)}, v})
		}
	}
}

func (v *volume) loadSlices(shard int, b []byte) {
	st := v.store.stripeOfShard(shard)
	st.mu.Lock()
	defer st.mu.Unlock()
	for ; len(b) >= 2*diskindex.RowBytes; b = b[2*diskindex.RowBytes:] {
		sl := slot{diskindex.Row{Key: fixed(b, 2), Info: fixed(b, 3)}, address{ID: fixed(b, 0), Part: fixed(b, 1), Slice: true}, v}
		if shardOf(sl.address.ID) == shard && v.log.Checkpointed(sl.Place()) {
			st.index.add(sl)
		}
	}
}

func (v *volume) loadSpellings(b []byte) {
	for ; len(b) >= 16; b = b[16:] {
		st := v.store.lock(fixed(b, 1))
		if st.holds(fixed(b, 1), false) {
			st.spellings.add(fixed(b, 0), fixed(b, 1))
		}
		st.mu.Unlock()
	}
}

// replay indexes a record that the checkpoint does not cover, in place of an earlier one with its key.
func (v *volume) replay(b []byte, p disk.Place, size int64) {
	l, err := decodeDiskLabel(b)
	if v.steps.Add(1); err != nil || v.lost.Load() {
		return
	}
	if l.detached {
		size += l.size
	}
	a := l.address()
	sl := slot{diskindex.NewRow(a, p, worth.ClassOf(size), worth.Count(0).Requested()), a, v}
	sl.Set(diskindex.Detached, l.detached)
	sl.Set(diskindex.Tracked, l.tracked || v.log.Locate(p).Old()) // Version 1 had the coordinator track all.
	replaced, torn := v.replacedBy(sl, l)
	st := v.store.lock(a.ID)
	defer st.mu.Unlock()
	// If the clock was set back, no purge from now on would seem to follow this fetch.
	if torn || l.began > v.store.opened {
		st.index.mark(sl, disk.Dead)
		return
	}
	st.spellings.note(l.Name, a.ID, st.hasCopy)
	for _, earlier := range replaced {
		sl.SetCount(max(sl.Count(), earlier.Count()))
		st.index.kill(earlier)
	}
	st.index.add(sl)
	v.groups.add(l.Name)
	v.uncheckpointed.Add(1)
	v.newest.Store(max(v.newest.Load(), int64(l.began)))
}

// replacedBy returns the records that a later one replaces. Those of version 1 need a look at their labels: two
// variants may share a tag, and one must not give way to a copy of itself that a power failure has torn.
func (v *volume) replacedBy(later slot, label diskLabel) (replaced []slot, torn bool) {
	st := v.store.lock(later.address.ID)
	slots := st.index.slotsAt(later.address, nil)
	st.mu.Unlock()
	for _, earlier := range slots {
		if earlier.volume != v {
			continue
		}
		if old, isOld := v.oldLabel(earlier); isOld && old.Key != label.Key {
			continue
		} else if isOld && old.began == label.began && v.isTorn(later) {
			return nil, true
		}
		replaced = append(replaced, earlier)
	}
	return replaced, false
}

// oldLabel reads the label of a record, if that is of version 1.
func (v *volume) oldLabel(sl slot) (diskLabel, bool) {
	spot := v.log.Locate(sl.Place())
	if !spot.Old() {
		return diskLabel{}, false
	}
	b, err := spot.Label()
	l, malformed := decodeDiskLabel(b)
	return l, err == nil && malformed == nil
}

func (v *volume) isTorn(sl slot) bool {
	e, _, err := v.read(sl, v.log.Locate(sl.Place()), true, disk.MayWait)
	e.Release()
	return errors.Is(err, disk.ErrCorrupt)
}
