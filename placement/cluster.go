package placement

import (
	"slices"
	"strings"
	"time"
)

// Edge is a member of the cluster.
type Edge struct {
	ID string
	// Capacity is in the unit of the sizes given to Inserted. It also sets the
	// edge's share of the load.
	Capacity int64
	// Draining edges serve what they hold, get nothing new and hand their pages over.
	Draining bool
}

// Load is an edge's account of the time since its last one.
type Load struct {
	// Requests counts those that the edge served from its cache or filled, and
	// not those that it passed to a peer.
	Requests int64
	// VictimAge is that of the edge's eviction policy.
	VictimAge time.Duration
}

type edge struct {
	Edge
	hash      uint64
	gone      bool
	used      int64
	load      float64
	victimAge time.Duration
}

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
			e = &edge{hash: ID(m.ID)}
		}
		e.Edge = m
		e.Capacity = max(m.Capacity, 1)
		p.byID[m.ID] = e
		p.edges = append(p.edges, e)
	}
	for id, e := range previous {
		if p.byID[id] == nil {
			e.gone = true
			p.forgetHoldings(e)
		}
	}
	slices.SortFunc(p.edges, func(a, b *edge) int { return strings.Compare(a.ID, b.ID) })
	p.open = slices.DeleteFunc(slices.Clone(p.edges), func(e *edge) bool { return e.Draining })
	if len(p.open) == 0 {
		p.open = p.edges
	}
	for _, e := range p.open {
		p.equalCapacity = p.equalCapacity && e.Capacity == p.open[0].Capacity
	}
}

// Report takes an edge's account of its load. Like every report, it is ignored
// if the edge is not a member.
func (p *Placer) Report(edgeID string, l Load) {
	if e := p.byID[edgeID]; e != nil {
		e.load += float64(l.Requests)
		e.victimAge = l.VictimAge
	}
}
