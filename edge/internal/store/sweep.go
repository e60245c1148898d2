package store

import (
	"context"
	"time"

	"github.com/covey-cdn/covey/edge/internal/disk"
	"github.com/covey-cdn/covey/internal/wait"
)

// sweeper frees what rules have killed, using at most a twentieth of one core.
func (s *Store) sweeper(ctx context.Context) {
	const delay = 100 * time.Millisecond // lets the purge be acknowledged first
	for wait.On(ctx, s.sweepDue) == nil && wait.For(ctx, delay) == nil {
		began := time.Now()
		if s.sweepIfOpen(); wait.For(ctx, 19*time.Since(began)) != nil {
			return
		}
	}
}

// sweepIfOpen sweeps the disk too, unless it is closed: then the state file,
// which no longer changes, keeps the rules for it.
func (s *Store) sweepIfOpen() {
	if !s.disk.ifOpen(func() { s.sweep(true) }) {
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
	for e := range s.mem.all {
		if !s.rules.alive(e) || e.is(stateRefetch) {
			s.mu.Lock()
			s.settle(e)
			s.mu.Unlock()
		}
	}
	if withDisk {
		s.disk.sweep()
	}
	s.rules.markSwept(gen)
	if withDisk {
		wait.Signal(s.disk.syncDue) // the state file can do without those rules now
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mem.fit()
}

// sweep applies the rules to every record, durably.
func (t *tier) sweep() {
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
			if c, _, _ := t.rules.match(l.Name, l.tags, nil); c.state(l.began) != 0 {
				matched = true
				t.mu.Lock()
				t.purgeSlot(nameID(l.Name), l.part(), p, c.state(l.began))
				t.mu.Unlock()
			}
		})
		if !whole {
			t.retireAll([]uint32{segment})
		}
		if matched {
			t.syncMarks() // keeps the list of marks short
		}
	}
	t.syncMarks()
}
