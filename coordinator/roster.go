package coordinator

import (
	"slices"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/placement"
)

// promptRoster is the most edges that are each told of a change at once. More
// are told at the next tick, or a thousand that link together would cost a
// million messages.
const promptRoster = 32

// A roster is the changes of membership that some edge has not been sent yet.
type roster struct {
	version  uint64 // of the last change
	changes  []change
	unplaced bool // the placer has not been told of the last
}

type change struct {
	member *api.Member
	kind   changeKind
}

type changeKind int

const (
	joined changeKind = iota // or changed its description
	lost
	left
)

// rosterChanged tells the placer and the edges of a change to one of them.
func (c *Coordinator) rosterChanged(m *api.Member, kind changeKind) {
	t := c.term
	t.roster.version++
	t.roster.changes = append(t.roster.changes, change{m, kind})
	t.roster.unplaced = true
	// Losses in a large cluster, which come many at a time, are placed together at the next tick.
	prompt := len(t.sessions) <= promptRoster
	if prompt || kind == joined {
		c.placeRoster()
	}
	if prompt {
		t.publishRoster()
	}
	c.announce()
}

// placeRoster brings the placer's edges up to date.
func (c *Coordinator) placeRoster() {
	t := c.term
	if !t.roster.unplaced {
		return
	}
	members := make(gossip.Members, 0, len(t.sessions))
	for _, s := range t.sessions {
		members = append(members, s.member)
	}
	capacities, withDisks := members.Capacities()
	edges := make([]placement.Edge, len(members))
	for i, m := range members {
		edges[i] = placement.Edge{ID: m.Id, Capacity: capacities[i], Draining: m.Draining}
	}
	c.placer.SetEdges(edges)
	t.weighsDisks, t.hashes = withDisks, members.HaveDisks() && c.placer.HashesLoneObjects()
	t.roster.unplaced = false
}

// publishRoster wakes the edges that are behind, and forgets what all have had.
func (t *term) publishRoster() {
	r := &t.roster
	if len(r.changes) == 0 {
		return
	}
	oldest := r.version
	for _, s := range t.sessions {
		if s.rosterSent < r.version {
			s.wake()
		}
		if s.rosterSent > 0 {
			oldest = min(oldest, s.rosterSent)
		}
	}
	r.changes = slices.Delete(r.changes, 0, len(r.changes)-int(r.version-oldest))
}

// addRoster brings an edge up to date in the same message as any answer that
// names a new edge.
func (s *session) addRoster(out *api.LinkResponse) {
	r := &s.term.roster
	if s.rosterSent == r.version {
		return
	}
	if s.rosterSent == 0 {
		for _, other := range s.term.sessions {
			out.Joined = append(out.Joined, other.member)
		}
	} else {
		addChanges(out, r.changes[len(r.changes)-int(r.version-s.rosterSent):])
	}
	out.Roster, s.rosterSent = r.version, r.version
}

// addChanges adds the last change of each edge.
func addChanges(out *api.LinkResponse, changes []change) {
	seen := make(map[string]bool, len(changes))
	for _, ch := range slices.Backward(changes) {
		switch {
		case seen[ch.member.Id]:
		case ch.kind == joined:
			out.Joined = append(out.Joined, ch.member)
		case ch.kind == lost:
			out.Lost = append(out.Lost, ch.member.Id)
		default:
			out.Left = append(out.Left, ch.member)
		}
		seen[ch.member.Id] = true
	}
}
