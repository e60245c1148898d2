package store

import (
	"errors"
	"fmt"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/disk"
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
	return c.state(began) != 0 || (horizon != 0 && began <= horizon) || s.names.purgedSince(normalID(name), began)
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
		c := cut{hard: at}
		if p.Soft {
			c = cut{soft: at}
		}
		if p.Refresh {
			c.refetch = at
		}
		switch ruled = ruled || p.Kind != Name; p.Kind {
		case Name:
			names = append(names, s.purgeName(Normal(p.Value), at, c)...)
		case Prefix:
			s.addPrefix(p.Value, c)
		case Site:
			s.addPrefix(strings.ToLower(p.Value)+"/", c)
		case Everything:
			s.addRule(rule{Prefix, "", c})
		default:
			s.addRule(rule{p.Kind, p.Value, c})
		}
	}
	persist := func() {
		s.persistNames(names)
		if ruled {
			s.saveRules(s.rules.gen.Load())
		}
	}
	if s.disk != nil && !s.usingDisk(persist) {
		return errors.New("the store is closed")
	}
	return nil
}

// purgeName returns the IDs of a normal name's spellings.
func (s *Store) purgeName(normal string, at Time, c cut) []uint64 {
	id := nameID(normal)
	// Put reads names under mu: it either sees this time or has inserted by now.
	s.names.note(id, at)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range s.writes[id] {
		w.purges++
	}
	ids := append([]uint64{id}, s.spellings.others[id]...)
	for _, id := range ids {
		s.purgeSpelling(id, normal, at, c)
	}
	return ids
}

// purgeSpelling needs the caller to hold mu.
func (s *Store) purgeSpelling(id uint64, normal string, at Time, c cut) {
	sh := s.shard(id)
	entries := sh.appendID(nil, id)
	if s.disk != nil {
		entries = append(entries, s.disk.unwritten[id]...)
	}
	for _, e := range entries {
		if Normal(e.Name) != normal {
			continue
		}
		e.state.Or(c.state(e.FetchBegan))
		s.settle(e)
	}
	// The index knows neither names nor times, so this may purge too much, never too little.
	for _, sl := range sh.slots.appendID(nil, id) {
		s.purgeSlot(id, sl.part, sl.place, c.state(at))
	}
}

// settle draws the consequences of an entry's purges. The caller holds mu.
func (s *Store) settle(e *Entry) {
	if s.resident(e) {
		s.offerRefetch(e)
	}
	if e.is(statePurged) {
		s.discard(e)
	}
}

// persistNames waits for the disk only if one of the names has been there.
func (s *Store) persistNames(ids []uint64) {
	t := s.disk
	pending := func() (unwritten bool, last disk.Ticket) {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, id := range ids {
			unwritten, last = unwritten || t.unwritten[id] != nil, max(last, *t.ticket(id))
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
		s.syncMarks()
	}
}

// addPrefix keeps the prefix as it is spelt too, for it may end within an escape.
func (s *Store) addPrefix(prefix string, c cut) {
	s.addRule(rule{Prefix, prefix, c})
	if normal := normalPrefix(prefix); normal != prefix {
		s.addRule(rule{Prefix, normal, c})
	}
}

func (s *Store) addRule(r rule) {
	for !s.rules.add(r) {
		s.sweepIfOpen() // purges outrun the sweeper: slow them down rather than lose one
	}
	signal(s.sweepDue)
}
