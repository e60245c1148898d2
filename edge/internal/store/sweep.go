package store

import (
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
)

// sweeper frees what rules have killed, using at most a twentieth of one core.
func (s *Store) sweeper() {
	const delay = 100 * time.Millisecond // lets the purge be acknowledged first
	for s.await(s.sweepDue) && s.rest(delay) {
		began := time.Now()
		if s.sweepIfOpen(); !s.rest(19 * time.Since(began)) {
			return
		}
	}
}

// sweepIfOpen sweeps the disk too, unless it is closed: then the state file,
// which no longer changes, keeps the rules for it.
func (s *Store) sweepIfOpen() {
	if !s.usingDisk(func() { s.sweep(true) }) {
		s.sweep(false)
	}
}

// sweep applies the present rules to every entry.
func (s *Store) sweep(withDisk bool) {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	s.mu.Lock() // waits out a Put that read the rules before the last was added
	gen := s.rules.gen.Load()
	s.mu.Unlock()
	var entries []*Entry
	for i := range s.shards {
		entries = s.shards[i].snapshot(entries[:0])
		for _, e := range entries {
			if !s.alive(e) || e.is(stateRefetch) {
				s.mu.Lock()
				s.settle(e)
				s.mu.Unlock()
			}
		}
	}
	if withDisk {
		s.sweepDisk()
	}
	s.rules.markSwept(gen)
	if withDisk {
		signal(s.disk.syncDue) // the state file can do without those rules now
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fit()
}

// sweepDisk applies the rules to every record, durably.
func (s *Store) sweepDisk() {
	t := s.disk
	t.writing.Lock() // waits out a batch that was checked against older rules
	segments := t.log.Segments()
	t.writing.Unlock()
	for _, segment := range segments {
		matched := false
		whole := t.log.Walk(segment, func(b []byte, p disk.Place) {
			l, err := decodeLabel(b)
			if err != nil {
				return
			}
			if c, _, _ := s.rules.match(l.Name, l.tags); c.state(l.began) != 0 {
				matched = true
				s.mu.Lock()
				s.purgeSlot(nameID(l.Name), l.part(), p, c.state(l.began))
				s.mu.Unlock()
			}
		})
		if !whole {
			s.retireAll([]uint32{segment})
		}
		if matched {
			s.syncMarks() // keeps the list of marks short
		}
	}
	s.syncMarks()
}
