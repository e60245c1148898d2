package placement

import (
	"slices"
	"strings"
	"time"
)

// Edge is a member of the cluster.
type Edge struct {
	ID string
	// Capacity is that of memory and disk, in the unit of the sizes given to
	// Inserted. It also sets the edge's share of the load.
	Capacity int64
	// Draining edges serve what they hold, get nothing new and hand their pages over.
	Draining bool
}

type edge struct {
	Edge
	hash uint64
	gone bool
	// used and holds count what the directory has of the edge, and unlisted the rest of what it holds.
	used     int64
	holds    int
	unlisted struct{ size, objects int64 }
	// objects has all that the directory says the edge holds, some of it twice, and some that it no longer holds.
	objects []*object
	// index is the edge's place in cluster.edges.
	index int
	// joined is when the edge came to a busy cluster, if it is still warming up.
	joined  time.Duration
	warming bool

	// reported is the edge's recent requests, and served the same as if its pages
	// had always been where they are now.
	reported, served fading
	// debt corrects served where it has proved wrong.
	debt float64
	// unreported counts the requests planned for the edge since its last report.
	unreported float64
	victimAge  time.Duration
	// breakEven is the heat at which an object stays cached here.
	breakEven float64
	// demand is the room that the edge's pages are expected to take.
	demand float64
	// sending counts the ordered copies that the edge is the source of.
	sending int
	// receiving is the size of the ordered copies that have yet to arrive here.
	receiving int64
	handover  handover
}

// occupied is the part of the edge's capacity that is in use.
func (e *edge) occupied() int64 { return e.used + e.unlisted.size }

type cluster struct {
	byID map[string]*edge
	// edges is sorted by ID, and open is those of them that take new objects.
	edges, open   []*edge
	equalCapacity bool
}

// SetEdges replaces the membership. What a missing edge held is forgotten.
func (p *Placer) SetEdges(members []Edge) {
	previous := p.byID
	p.cluster = cluster{byID: make(map[string]*edge, len(members)), equalCapacity: true}
	for _, m := range members {
		if p.byID[m.ID] != nil || m.ID == "" {
			continue
		}
		e := previous[m.ID]
		if e == nil {
			e = &edge{hash: ID(m.ID), joined: p.now, warming: p.cached() > 0}
			if e.warming {
				p.noteJoin(e)
			}
		}
		if !m.Draining {
			e.handover = handover{}
		}
		e.Edge = m
		e.Capacity = max(m.Capacity, 1)
		p.byID[m.ID] = e
		p.edges = append(p.edges, e)
	}
	for id, e := range previous {
		if e.gone = p.byID[id] == nil; e.gone {
			p.forgetHoldings(e)
		}
	}
	slices.SortFunc(p.edges, func(a, b *edge) int { return strings.Compare(a.ID, b.ID) })
	for i, e := range p.edges {
		e.index = i
	}
	p.open = slices.DeleteFunc(slices.Clone(p.edges), func(e *edge) bool { return e.Draining })
	if len(p.open) == 0 {
		p.open = p.edges
	}
	for _, e := range p.open {
		p.equalCapacity = p.equalCapacity && e.Capacity == p.open[0].Capacity
	}
	if len(p.open) > 0 {
		p.policy.tick()
	}
}

// takesPages reports whether e is among the open edges.
func (c *cluster) takesPages(e *edge) bool {
	return !e.gone && (!e.Draining || len(c.open) == len(c.edges))
}
