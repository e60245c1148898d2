package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"math"
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

const (
	syncInterval    = time.Second
	warningInterval = time.Minute
	minDiskBytes    = 1 << 20
)

// EdgeID returns the edge ID kept on disk. If there is none, it keeps and returns the proposal.
func (s *Store) EdgeID(proposal string) string {
	s.mu.Lock()
	if s.edgeID == "" {
		s.edgeID = proposal
	}
	id := s.edgeID
	s.mu.Unlock()
	s.usingDisk(s.checkpoint)
	return id
}

// PurgeCursor returns the position in the purge log that the stored entries
// have reached, or nil if there is none.
func (s *Store) PurgeCursor() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cursor
}

// SetPurgeCursor records a position in the purge log, after its purges have
// been applied. It reaches the disk within a second or so, and never before
// they do. The store keeps the slice.
func (s *Store) SetPurgeCursor(cursor []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.disk != nil && !bytes.Equal(cursor, s.cursor) {
		signal(s.disk.syncDue)
	}
	s.cursor = cursor
}

// openDisk loads the index. A full or failing disk leaves the store without one.
func (s *Store) openDisk() error {
	log, err := disk.Open(s.cfg.Dir, s.cfg.DiskBytes)
	if disk.IsFault(err) {
		s.warn("the disk cache cannot be opened; entries are kept in memory only", err)
		return nil
	} else if err != nil {
		return err
	}
	s.disk = &tier{log: log, writeDue: make(chan struct{}, 1), syncDue: make(chan struct{}, 1), unwritten: map[uint64][]*Entry{}}
	s.stats.Tables += s.cfg.Memory/queueShare + log.BatchSize()
	if err := s.loadState(); err != nil {
		if !errors.Is(err, fs.ErrNotExist) || len(log.Segments()) > 0 {
			s.warn("the disk cache has lost its record of purges and starts empty", err)
		}
		s.retireAll(log.Segments())
	}
	if err := log.Recover(s.recoverRecord); err != nil {
		s.warn("the disk cache cannot be repaired and starts empty", err)
		s.retireAll(log.Segments())
	}
	s.makeRoom(0, 0)
	s.fit()
	s.checkpoint()
	s.cfg.Log.Info("disk cache opened", "dir", s.cfg.Dir, "entries", s.stats.DiskEntries, "bytes", log.Used(),
		"took", Now().Sub(s.opened).Round(time.Millisecond))
	s.background.Go(s.writer)
	s.background.Go(s.syncer)
	return nil
}

// recoverRecord runs before the store is shared.
func (s *Store) recoverRecord(b []byte, p disk.Place) {
	l, err := decodeLabel(b)
	if err != nil {
		return
	}
	id := nameID(l.Name)
	s.noteSpelling(l.Name, id)
	s.index(id, slot{part: l.part(), place: p, first: l.Slice == 0})
	if l.began > s.opened {
		// The clock was set back: no purge from now on would seem to follow this fetch.
		s.purgeSlot(id, l.part(), p, statePurged)
	}
	if s.stats.DiskEntries*slotCharge > s.cfg.Memory/indexShare && s.disk.log.Segments()[0] != p.Segment {
		s.retire(s.disk.log.Segments()[0]) // memory is smaller than it was
	}
}

func (s *Store) retireAll(segments []uint32) {
	s.disk.writing.Lock()
	defer s.disk.writing.Unlock()
	for _, segment := range segments {
		s.retire(segment)
	}
}

func (s *Store) closeDisk() {
	s.Flush()
	s.disk.use.Lock()
	defer s.disk.use.Unlock()
	s.disk.closed = true
	s.disk.log.Close()
}

func (s *Store) syncer() {
	for s.await(s.disk.syncDue) {
		if s.usingDisk(s.checkpoint); !s.rest(syncInterval) {
			return
		}
	}
}

func (s *Store) checkpoint() {
	s.syncMarks()
	if err := s.saveState(); err != nil {
		s.warn("the disk cache cannot save its state", err)
	}
}

// syncMarks returns once each record asked to be marked is so for good, or gone.
func (s *Store) syncMarks() {
	if failed, err := s.disk.log.Sync(); err != nil {
		s.warn("part of the disk cache is failing and is dropped", err)
		s.retireAll(failed)
	}
}

// saveRules returns once the rules up to gen hold across a crash. Concurrent
// purges share a write.
func (s *Store) saveRules(gen uint32) {
	t := s.disk
	t.saving.Lock()
	var err error
	if before(t.savedGen.Load(), gen) {
		err = s.writeState()
	}
	t.saving.Unlock()
	if err != nil {
		s.warn("the disk cache cannot record a purge and applies it in place", err)
		s.sweep(true)
	}
}

func (s *Store) saveState() error {
	s.disk.saving.Lock()
	defer s.disk.saving.Unlock()
	return s.writeState()
}

// writeState needs saving. A folder that may hold purged records keeps its old
// cursor, so that the log is applied to them again after a restart.
func (s *Store) writeState() error {
	t := s.disk
	s.mu.Lock()
	state := appendString(appendString(nil, s.edgeID), asString(s.cursor))
	s.mu.Unlock()
	rules, gen := s.rules.unapplied()
	for _, r := range rules {
		state = appendString(binary.AppendVarint(state, int64(r.kind)), r.value)
		state = binary.AppendVarint(binary.AppendVarint(state, int64(r.hard)), int64(r.soft))
	}
	if !t.untrusted.Load() && !bytes.Equal(state, t.saved) {
		if err := t.log.SaveState(state); err != nil {
			return err
		}
		t.saved = state
	}
	t.savedGen.Store(gen)
	return nil
}

func (s *Store) loadState() error {
	state, err := s.disk.log.LoadState()
	if err != nil {
		return err
	}
	r := reader{rest: state}
	edgeID, cursor := string(r.bytes()), bytes.Clone(r.bytes())
	var rules []rule
	for len(r.rest) > 0 {
		n := rule{kind: Kind(r.upTo(math.MaxUint8)), value: string(r.bytes())}
		// If the clock was set back, the rule must not kill what is fetched from now on.
		n.hard, n.soft = min(Time(r.int()), s.opened), min(Time(r.int()), s.opened)
		rules = append(rules, n)
	}
	if r.failed {
		return errMalformed
	}
	s.edgeID, s.disk.saved = edgeID, state
	if len(cursor) > 0 {
		s.cursor = cursor
	}
	s.rules.restore(rules)
	if len(rules) > 0 {
		signal(s.sweepDue)
	}
	return nil
}

// warn counts a disk error, and logs at most one a minute.
func (s *Store) warn(message string, err error) {
	s.diskErrors.Add(1)
	now, last := Now(), s.lastWarning.Load()
	if now.Sub(Time(last)) >= warningInterval && s.lastWarning.CompareAndSwap(last, int64(now)) {
		s.cfg.Log.Warn(message, "dir", s.cfg.Dir, "error", err)
	}
}
