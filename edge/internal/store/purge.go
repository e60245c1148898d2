package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/filter"
	"github.com/covey-cdn/covey/internal/wait"
)

// Kind says what a purge's value is matched against.
type Kind uint8

// The kinds of purge. Their numbers are stored on disk.
const (
	Name       Kind = 1 // one name, in all its spellings, with all their variants and slices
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
	// Refresh hands what it matches in memory to Config.Refetch.
	Refresh bool
	// Filter, unless nil, narrows a purge of a prefix, a site or everything.
	Filter *filter.Filter
}

func (p Purge) cut(at Time) cut {
	c := cut{hard: at}
	if p.Soft {
		c = cut{soft: at}
	}
	if p.Refresh {
		c.refetch = at
	}
	return c
}

// rules translates every kind but Name, which is applied at once.
func (p Purge) rules(c cut) []rule {
	switch p.Kind {
	case Tag:
		return []rule{{Tag, p.Value, nil, c}}
	case Site:
		p.Value = strings.ToLower(p.Value) + "/"
	case Everything:
		p.Value = ""
	}
	// A prefix is kept as it is spelt too, for it may end within an escape.
	return slices.Compact([]rule{{Prefix, p.Value, p.Filter, c}, {Prefix, normalPrefix(p.Value), p.Filter.Respelt(Normal, normalPrefix), c}})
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

// Standing judges an entry, without lock or allocation unless there has been a
// purge since it was last judged. A draft needs PurgedSince as well, for purges
// by name and for those forgotten before it came.
func (s *Store) Standing(e *Entry) Standing {
	switch {
	case !s.rules.alive(e):
		return Purged
	case int64(e.FetchBegan) < s.watermark.Load():
		return Unconfirmed
	case e.is(stateSoftPurged):
		return SoftPurged
	}
	return Good
}

// SetWatermark makes entries fetched before t Unconfirmed. It may be lowered
// again; zero lifts it.
func (s *Store) SetWatermark(t Time) { s.watermark.Store(int64(t)) }

// PurgedSince reports whether a fetch that began at the given time has been
// overtaken by a purge, so that new requests must not join it. Pass its tags
// once they are known.
func (s *Store) PurgedSince(name string, tags Tags, began Time) bool {
	c, _, horizon := s.rules.match(name, tags, nil)
	return c.state(began) != 0 || (horizon != 0 && began <= horizon) || s.namePurgedSince(name, began)
}

// Purge kills the matching entries whose fetch has begun by now, also those
// that arrive later. On return it holds across a crash. It fails only on an
// unknown kind, or if the disk has been closed.
func (s *Store) Purge(purges ...Purge) error {
	for _, p := range purges {
		if p.Kind < Name || p.Kind > Everything {
			return fmt.Errorf("unknown kind of purge: %d", p.Kind)
		}
	}
	at := Now()
	var names []uint64
	ruled := false
	for _, p := range purges {
		if p.Kind == Name {
			s.mem.census.notePurge(p.Value, at)
			names = append(names, s.purgeName(normalID(p.Value), at, p.cut(at))...)
			continue
		}
		for _, r := range p.rules(p.cut(at)) {
			for !s.rules.add(r) {
				s.sweepIfOpen() // purges outrun the sweeper: slow them down rather than lose one
			}
		}
		ruled = true
		wait.Signal(s.sweepDue)
	}
	persist := func() {
		if s.disk.persistNames(names); ruled && !s.disk.saveRules() {
			s.sweep(true)
		}
	}
	if s.disk != nil && !s.disk.ifOpen(persist) {
		return errors.New("the store is closed")
	}
	return nil
}

// purgeName returns the IDs of a normal name's spellings.
func (s *Store) purgeName(id uint64, at Time, c cut) []uint64 {
	// Put reads names under mu: it either sees this time or has inserted by now.
	s.rules.names.note(id, at)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.writes[id] {
		w.purges++
	}
	ids := append([]uint64{id}, s.mem.spellings.others[id]...)
	for _, spelling := range ids {
		s.purgeSpelling(spelling, id, at, c)
	}
	return ids
}

// purgeSpelling needs the caller to hold mu.
func (s *Store) purgeSpelling(id, normal uint64, at Time, c cut) {
	sh := s.mem.shard(id)
	for _, e := range append(sh.appendID(nil, id), s.disk.unwritten(id)...) {
		if normalID(e.Name) == normal {
			e.state.Or(c.state(e.FetchBegan))
			s.settle(e)
		}
	}
	// The index knows neither names nor times, so this may purge too much, never too little.
	for _, sl := range sh.slots.appendID(nil, id) {
		s.disk.purgeSlot(id, sl.part, sl.place, c.state(at))
	}
}

// settle draws the consequences of an entry's purges. The caller holds mu.
func (s *Store) settle(e *Entry) {
	if s.mem.resident(e) {
		s.offerRefetch(e)
	}
	if e.is(statePurged) {
		s.mem.discard(e)
	}
}
