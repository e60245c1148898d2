package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/internal/wait"
)

// Purges applies purges to a store, and knows how far they have come.
type Purges struct{ store *Store }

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
	Filter *purgefilter.Filter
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
// purge since it was last judged. A draft needs Purges.Since as well, for purges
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
func (ps *Purges) SetWatermark(t Time) { ps.store.watermark.Store(int64(t)) }

// Since reports whether a fetch that began at the given time has been
// overtaken by a purge, so that new requests must not join it. Pass its tags
// once they are known.
func (ps *Purges) Since(name string, tags Tags, began Time) bool {
	c, _, horizon := ps.store.rules.match(name, tags, nil, began)
	return c.state(began) != 0 || (horizon != 0 && began <= horizon) || ps.namePurgedSince(name, began)
}

// Apply kills the matching entries whose fetch has begun by now, also those
// that arrive later. On return it holds across a crash, as far as the disks
// answer. It fails only on an unknown kind, or if they have been closed.
func (ps *Purges) Apply(purges ...Purge) error {
	s := ps.store
	for _, p := range purges {
		if p.Kind < Name || p.Kind > Everything {
			return fmt.Errorf("unknown kind of purge: %d", p.Kind)
		}
	}
	at := Now()
	var ticket uint64
	for _, p := range purges {
		if p.Kind == Name {
			s.census.notePurge(p.Value, at)
			ticket = max(ticket, ps.purgeName(normalID(p.Value), at, p.cut(at)))
			continue
		}
		for _, r := range p.rules(p.cut(at)) {
			s.sweeper.addRule(r)
		}
		ticket = s.disk.tickets.Add(1)
		wait.Signal(s.sweeper.due)
		if broad := p.Kind >= Site && p.Filter == nil && !p.Soft; len(s.disk.volumes) > 0 && (broad || s.rules.crowded()) {
			s.sweeper.hurry()
		}
	}
	return s.disk.persist(ticket)
}

// ApplyToIDs is a hard purge by Name, of the names that have these NormalIDs.
func (ps *Purges) ApplyToIDs(ids []uint64) error {
	at := Now()
	ps.store.census.purgedByID.Store(int64(at))
	var ticket uint64
	for _, id := range ids {
		ticket = max(ticket, ps.purgeName(id, at, cut{hard: at}))
	}
	return ps.store.disk.persist(ticket)
}

func (t *tier) persist(ticket uint64) error {
	if t.awaitSync(ticket); len(t.volumes) > 0 && t.store.life.Err() != nil {
		return errors.New("the store is closed")
	}
	return nil
}

// purgeName purges all spellings of a normal name, and returns the ticket that makes that durable. It is an old one
// if none of them has been on disk lately, so the purge need not wait.
func (ps *Purges) purgeName(normal uint64, at Time, c cut) (ticket uint64) {
	s := ps.store
	// Put reads names under its stripe's lock: it either sees this time or has inserted by the time we get there.
	s.rules.names.note(normal, at)
	s.eachStripe(func(st *stripe) {
		for _, w := range st.writes[normal] {
			w.purges[st.number]++
		}
		if s.stripe(normal) == st {
			ticket = max(ticket, st.purgeSpelling(normal, normal, at, c))
		}
		for _, id := range st.spellings.others[normal] {
			ticket = max(ticket, st.purgeSpelling(id, normal, at, c))
		}
	})
	return ticket
}

func (st *stripe) purgeSpelling(id, normal uint64, at Time, c cut) (ticket uint64) {
	for _, e := range st.entries(id) {
		if normalID(e.Name) == normal {
			e.state.Or(c.state(e.FetchBegan))
			st.settle(e)
		}
	}
	for _, j := range slices.Clone(st.queue.unwritten[id]) {
		if st.queue.awaitsSync(id); j.entry.is(statePurged) {
			st.queue.cancel(j)
		}
	}
	// The index knows neither names nor times, so this may purge too much, never too little.
	for _, sl := range slices.Backward(slices.Collect(st.index.slots(id))) {
		st.index.purge(sl, c.state(at))
	}
	return st.queue.tickets[uint8(id)]
}

// settle draws the consequences of an entry's purges.
func (st *stripe) settle(e *Entry) {
	if st.resident(e) {
		st.offerRefetch(e)
	}
	if e.is(statePurged) {
		st.discard(e)
	}
}
