package store

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
	"github.com/covey-cdn/covey/edge/internal/filter"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	syncInterval    = time.Second
	warningInterval = time.Minute
	minDiskBytes    = 1 << 20
)

// notes is what the state file keeps for the store's caller. Store.mu guards it.
type notes struct {
	edgeID string
	cursor []byte
}

// EdgeID returns the edge ID kept on disk. If there is none, it keeps and returns the proposal.
func (s *Store) EdgeID(proposal string) string {
	s.mu.Lock()
	if s.notes.edgeID == "" {
		s.notes.edgeID = proposal
	}
	id := s.notes.edgeID
	s.mu.Unlock()
	s.disk.ifOpen(s.disk.checkpoint)
	return id
}

// PurgeCursor returns the position in the purge log that the stored entries
// have reached, or nil if there is none.
func (s *Store) PurgeCursor() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.notes.cursor
}

// SetPurgeCursor records a position in the purge log, after its purges have
// been applied. It reaches the disk within a second or so, and never before
// they do. The store keeps the slice.
func (s *Store) SetPurgeCursor(cursor []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disk != nil && !bytes.Equal(cursor, s.notes.cursor) {
		wait.Signal(s.disk.syncDue)
	}
	s.notes.cursor = cursor
}

// open loads the index from the log, before the store is shared.
func (t *tier) open(log *disk.Log) {
	t.log, t.writeDue, t.syncDue = log, make(chan struct{}, 1), make(chan struct{}, 1)
	t.queue = queue{limit: t.cfg.Memory / queueShare, unwritten: map[uint64][]*Entry{}}
	t.mem.stats.Tables += t.queue.limit + log.BatchSize()
	if err := t.loadState(); err != nil {
		if !errors.Is(err, fs.ErrNotExist) || len(log.Segments()) > 0 {
			t.faults.warn("the disk cache has lost its record of purges and starts empty", err)
		}
		t.retireAll(log.Segments())
	}
	if err := log.Recover(t.recoverRecord); err != nil {
		t.faults.warn("the disk cache cannot be repaired and starts empty", err)
		t.retireAll(log.Segments())
	}
	t.makeRoom(0, 0)
	t.mem.fit()
	t.checkpoint()
	t.cfg.Log.Info("disk cache opened", "dir", t.cfg.Dir, "entries", t.mem.stats.DiskEntries, "bytes", log.Used(),
		"took", Now().Sub(t.mem.opened).Round(time.Millisecond))
}

func (t *tier) recoverRecord(b []byte, p disk.Place) {
	l, err := decodeLabel(b)
	if err != nil {
		return
	}
	id := nameID(l.Name)
	t.mem.spellings.note(l.Name, id, func(id uint64) bool { return t.mem.shard(id).holds(id) })
	t.mem.census.count(l.Name, +1)
	t.addSlot(id, slot{part: l.part(), place: p, first: l.Slice == 0})
	if l.began > t.mem.opened {
		// The clock was set back: no purge from now on would seem to follow this fetch.
		t.purgeSlot(id, l.part(), p, statePurged)
	}
	if t.mem.stats.DiskEntries*slotCharge > t.cfg.Memory/indexShare && t.log.Segments()[0] != p.Segment {
		t.retire(t.log.Segments()[0]) // memory is smaller than it was
	}
}

func (t *tier) retireAll(segments []uint32) {
	t.writing.Lock()
	defer t.writing.Unlock()
	for _, segment := range segments {
		t.retire(segment)
	}
}

func (t *tier) close() {
	t.use.Lock()
	defer t.use.Unlock()
	t.closed = true
	t.log.Close()
}

func (t *tier) syncer(ctx context.Context) {
	for wait.On(ctx, t.syncDue) == nil {
		if t.ifOpen(t.checkpoint); wait.For(ctx, syncInterval) != nil {
			return
		}
	}
}

func (t *tier) checkpoint() {
	t.syncMarks()
	t.saving.Lock()
	defer t.saving.Unlock()
	if err := t.writeState(); err != nil {
		t.faults.warn("the disk cache cannot save its state", err)
	}
}

// syncMarks returns once each record asked to be marked is so for good, or gone.
func (t *tier) syncMarks() {
	if failed, err := t.log.Sync(); err != nil {
		t.faults.warn("part of the disk cache is failing and is dropped", err)
		t.retireAll(failed)
	}
}

// persistNames waits for the disk only if one of the names has been there.
func (t *tier) persistNames(ids []uint64) {
	pending := func() (unwritten bool, last disk.Ticket) {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, id := range ids {
			unwritten, last = unwritten || t.unwritten(id) != nil, max(last, *t.ticket(id))
		}
		return unwritten, last
	}
	unwritten, last := pending()
	if unwritten {
		t.writing.Lock() // waits out a batch that was checked before the purge
		_, last = pending()
		t.writing.Unlock()
	}
	if !t.log.Durable(last) {
		t.syncMarks()
	}
}

// saveRules reports whether the present rules hold across a crash. Concurrent purges share a write.
func (t *tier) saveRules() bool {
	gen := t.rules.gen.Load()
	t.saving.Lock()
	defer t.saving.Unlock()
	if before(t.savedGen, gen) {
		if err := t.writeState(); err != nil {
			t.faults.warn("the disk cache cannot record a purge and applies it in place", err)
			return false
		}
	}
	return true
}

// writeState needs saving. A folder that may hold purged records keeps its old
// cursor, so that the log is applied to them again after a restart.
func (t *tier) writeState() error {
	t.mu.Lock()
	state := appendString(appendString(nil, t.notes.edgeID), asString(t.notes.cursor))
	t.mu.Unlock()
	rules, gen := t.rules.unapplied()
	for _, r := range rules {
		if r.filter != nil {
			state = appendRule(state, rule{kind: narrowsNext, value: r.filter.Encoded()})
		}
		state = appendRule(state, r)
	}
	if !t.untrusted.Load() && !bytes.Equal(state, t.saved) {
		if err := t.log.SaveState(state); err != nil {
			return err
		}
		t.saved = state
	}
	t.savedGen = gen
	return nil
}

// narrowsNext is the kind of a saved rule that holds the filter of the one after it. It has no times, so a release
// without filters finds that it purges nothing, and applies the next one in full.
const narrowsNext Kind = 6

func appendRule(state []byte, r rule) []byte {
	state = appendString(binary.AppendVarint(state, int64(r.kind)), r.value)
	return binary.AppendVarint(binary.AppendVarint(state, int64(r.hard)), int64(r.soft))
}

func (t *tier) loadState() error {
	state, err := t.log.LoadState()
	if err != nil {
		return err
	}
	r := reader{rest: state}
	edgeID, cursor := string(r.bytes()), bytes.Clone(r.bytes())
	var rules []rule
	var pending *filter.Filter
	for len(r.rest) > 0 {
		n := rule{kind: Kind(r.upTo(math.MaxUint8)), value: string(r.bytes())}
		// If the clock was set back, the rule must not kill what is fetched from now on.
		n.hard, n.soft = min(Time(r.int()), t.mem.opened), min(Time(r.int()), t.mem.opened)
		if n.kind == narrowsNext {
			pending, _ = filter.Decode(n.value) // Without it, the rule purges more.
			continue
		}
		n.filter, pending = pending, nil
		rules = append(rules, n)
	}
	if r.failed {
		return errMalformed
	}
	t.notes.edgeID, t.saved = edgeID, state
	if len(cursor) > 0 {
		t.notes.cursor = cursor
	}
	for _, n := range rules {
		t.rules.push(n)
	}
	return nil
}

// faults counts disk errors, and logs at most one a minute.
type faults struct {
	log         *slog.Logger
	count, last atomic.Int64
}

func (f *faults) warn(message string, err error) {
	f.count.Add(1)
	now, last := Now(), f.last.Load()
	if now.Sub(Time(last)) >= warningInterval && f.last.CompareAndSwap(last, int64(now)) {
		f.log.Warn(message, "error", err)
	}
}
