package store

import (
	"fmt"
	"strings"
	"time"
)

// Kind says what a purge's value is matched against.
type Kind uint8

// The kinds of purge. Their numbers are stored on disk.
const (
	Name       Kind = 1 // one name, with all its variants and slices
	Prefix     Kind = 2 // names that begin with the value
	Tag        Kind = 3
	Site       Kind = 4 // names whose host is the value
	Everything Kind = 5 // takes no value
)

// Purge selects entries to kill or, if Soft, to make stale.
type Purge struct {
	Kind  Kind
	Value string
	Soft  bool
}

// Standing is what purges have made of an entry.
type Standing uint8

// The standings, from best to worst.
const (
	Good        Standing = iota
	SoftPurged           // stale, whatever its FreshUntil says
	Unconfirmed          // fetched before the watermark: serve it only after revalidation
	Purged
)

// Standing judges an entry that the store returned, without lock or allocation
// unless there has been a purge since it was last judged.
func (s *Store) Standing(e *Entry) Standing {
	switch {
	case !s.alive(e):
		return Purged
	case int64(e.FetchBegan) < s.watermark.Load():
		return Unconfirmed
	case e.is(stateSoftPurged):
		return SoftPurged
	}
	return Good
}

func (s *Store) alive(e *Entry) bool {
	if e.checked.Load() != s.rules.gen.Load() {
		s.rules.check(e)
	}
	return !e.is(statePurged)
}

// SetWatermark makes entries fetched before t Unconfirmed. It may be lowered
// again; zero lifts it.
func (s *Store) SetWatermark(t Time) { s.watermark.Store(int64(t)) }

// PurgedSince reports whether a fetch that began at the given time has been
// overtaken by a purge, so that new requests must not join it. Pass its tags
// once they are known.
func (s *Store) PurgedSince(name string, tags Tags, began Time) bool {
	c, _, horizon := s.rules.match(name, tags)
	return c.state(began) != 0 || (horizon != 0 && began <= horizon) || s.names.purgedSince(nameID(name), began)
}

// Purge kills the matching entries whose fetch began up to the time that it
// returns, also those that arrive later. It fails only on an unknown kind.
func (s *Store) Purge(purges ...Purge) (Time, error) {
	for _, p := range purges {
		if p.Kind < Name || p.Kind > Everything {
			return 0, fmt.Errorf("unknown kind of purge: %d", p.Kind)
		}
	}
	at := Now()
	for _, p := range purges {
		c := cut{hard: at}
		if p.Soft {
			c = cut{soft: at}
		}
		switch p.Kind {
		case Name:
			s.purgeName(p.Value, at, c)
		case Site:
			s.addRule(rule{Prefix, strings.ToLower(p.Value) + "/", c})
		case Everything:
			s.addRule(rule{Prefix, "", c})
		default:
			s.addRule(rule{p.Kind, p.Value, c})
		}
	}
	return at, nil
}

func (s *Store) purgeName(name string, at Time, c cut) {
	id := nameID(name)
	// Put reads names under mu: it either sees this time or has inserted by now.
	s.names.note(id, at)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.shard(id).appendID(nil, id) {
		if e.Name != name {
			continue
		}
		if e.state.Or(c.state(e.FetchBegan)); e.is(statePurged) {
			s.discard(e)
		}
	}
}

func (s *Store) addRule(r rule) {
	for !s.rules.add(r) {
		s.sweep() // purges outrun the sweeper: slow them down rather than lose one
	}
	select {
	case s.sweepDue <- struct{}{}:
	default:
	}
}

// sweeper frees what rules have killed, using at most a twentieth of one core.
func (s *Store) sweeper() {
	for {
		select {
		case <-s.closed:
			return
		case <-s.sweepDue:
		}
		began := time.Now()
		s.sweep()
		select {
		case <-s.closed:
			return
		case <-time.After(max(100*time.Millisecond, 19*time.Since(began))):
		}
	}
}

// sweep applies the present rules to every entry.
func (s *Store) sweep() {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	s.mu.Lock() // waits out a Put that read the rules before the last was added
	gen := s.rules.gen.Load()
	s.mu.Unlock()
	var entries []*Entry
	for i := range s.shards {
		entries = s.shards[i].snapshot(entries[:0])
		for _, e := range entries {
			if !s.alive(e) {
				s.mu.Lock()
				s.discard(e)
				s.mu.Unlock()
			}
		}
	}
	s.rules.markSwept(gen)
}
