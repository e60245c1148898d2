// Package steer sends browsers to the edges where a site's pages live. It keeps
// count of where each site's views belong, and answers DNS queries by that.
package steer

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/covey-cdn/covey/coordinator/internal/recent"
	"github.com/covey-cdn/covey/placement"
)

const (
	maxSites = 1 << 16
	halfLife = 30 * time.Second
	// An edge is a home of a site if it has this part of the views that the
	// site's first home has. Clients spread evenly over an answer, so an edge
	// with less would get more visitors than it has pages for.
	homeShare = 0.5
	// A site gets enough edges to take no more than this part of each one's fair load.
	fill = 0.7
	// leastViews keeps the first few views of a quiet cluster from looking like a crowd.
	leastViews = 100
	// steeredFor is well beyond the life of an answer.
	steeredFor = 10 * time.Minute
)

// Homes is not safe for concurrent use.
type Homes struct {
	sites *recent.Map[*site]
	total fading
}

type site struct {
	total  fading
	byEdge map[string]*fading
	asked  time.Time
}

// fading is a count in which the past weighs less.
type fading struct {
	value float64
	as    time.Time
}

func (f *fading) at(now time.Time) float64 {
	if f == nil || f.value == 0 {
		return 0
	}
	return f.value * math.Exp2(-now.Sub(f.as).Seconds()/halfLife.Seconds())
}

func (f *fading) add(n float64, now time.Time) { *f = fading{f.at(now) + n, now} }

// NewHomes returns a count of no views.
func NewHomes() *Homes { return &Homes{sites: recent.New(maxSites, func(*site) int { return 1 })} }

// Viewed counts views of one of a site's pages, which lives on the given edges.
func (h *Homes) Viewed(siteID uint64, edges []string, views int, now time.Time) {
	s := h.site(siteID)
	h.total.add(float64(views), now)
	s.total.add(float64(views), now)
	for _, edge := range edges {
		if s.byEdge[edge] == nil {
			s.forgetFaded(now)
			s.byEdge[edge] = new(fading)
		}
		s.byEdge[edge].add(float64(views)/float64(len(edges)), now)
	}
}

func (h *Homes) site(id uint64) *site {
	s, known := h.sites.Get(id)
	if !known {
		s = &site{byEdge: map[string]*fading{}}
		h.sites.Put(id, s)
	}
	return s
}

// Asked notes that someone is about to send a site's visitors to its homes.
func (h *Homes) Asked(siteID uint64, now time.Time) { h.site(siteID).asked = now }

// Steered reports whether a site's homes have been asked for lately.
func (h *Homes) Steered(siteID uint64, now time.Time) bool {
	s, known := h.sites.Get(siteID)
	return known && now.Sub(s.asked) < steeredFor
}

func (s *site) forgetFaded(now time.Time) {
	for edge, views := range s.byEdge {
		if views.at(now) < 0.01 {
			delete(s.byEdge, edge)
		}
	}
}

// Of returns the homes of a site among the healthy edges, or none if none of its
// pages is known to live on one of those.
func (h *Homes) Of(siteID uint64, healthy []string, now time.Time) []string {
	s, known := h.sites.Get(siteID)
	if !known || len(healthy) == 0 {
		return nil
	}
	views := func(edge string) float64 { return s.byEdge[edge].at(now) }
	ranked := slices.SortedFunc(slices.Values(healthy), func(a, b string) int {
		// Each site has its own order of the edges that it spills onto.
		return cmp.Or(cmp.Compare(views(b), views(a)), cmp.Compare(placement.ID(a)*(siteID|1), placement.ID(b)*(siteID|1)))
	})
	most := views(ranked[0])
	if most == 0 {
		return nil
	}
	share := s.total.at(now) / max(h.total.at(now), leastViews)
	n := min(max(int(math.Ceil(share*float64(len(ranked))/fill)), 1), len(ranked))
	for n < len(ranked) && views(ranked[n]) >= homeShare*most {
		n++
	}
	return ranked[:n]
}
