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
	maxLeading = 8
	// steeredFor is well beyond the life of an answer.
	steeredFor = 10 * time.Minute
)

// Homes is not safe for concurrent use.
type Homes struct {
	sites   *recent.Map[*site]
	total   fading
	homesOf func(page uint64) []string
}

type site struct {
	total fading
	// The views of leading pages count for wherever those live now, so that visitors
	// follow a move at once. The others' count for where they lived at the time.
	leading []pageViews
	byEdge  map[string]*fading
	asked   time.Time
}

type pageViews struct {
	page uint64
	fading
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

// NewHomes returns a count of no views. HomesOf tells the edges on which a page lives.
func NewHomes(homesOf func(page uint64) []string) *Homes {
	return &Homes{sites: recent.New(maxSites, func(*site) int { return 1 }), homesOf: homesOf}
}

// Viewed counts views of one of a site's pages.
func (h *Homes) Viewed(siteID, page uint64, views int, now time.Time) {
	s := h.site(siteID)
	h.total.add(float64(views), now)
	s.total.add(float64(views), now)
	i := slices.IndexFunc(s.leading, func(p pageViews) bool { return p.page == page })
	if i < 0 {
		if len(s.leading) == maxLeading {
			h.dropLeast(s, now)
		}
		i, s.leading = len(s.leading), append(s.leading, pageViews{page: page})
	}
	s.leading[i].add(float64(views), now)
}

// dropLeast books the views of the least of the leading pages to its edges.
func (h *Homes) dropLeast(s *site, now time.Time) {
	least := slices.MinFunc(s.leading, func(a, b pageViews) int { return cmp.Compare(a.at(now), b.at(now)) })
	s.leading = slices.DeleteFunc(s.leading, func(p pageViews) bool { return p.page == least.page })
	edges := h.homesOf(least.page)
	for _, edge := range edges {
		if s.byEdge[edge] == nil {
			s.forgetFaded(now)
			s.byEdge[edge] = new(fading)
		}
		s.byEdge[edge].add(least.at(now)/float64(len(edges)), now)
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
	ofLeading := map[string]float64{}
	for _, p := range s.leading {
		edges := h.homesOf(p.page)
		for _, edge := range edges {
			ofLeading[edge] += p.at(now) / float64(len(edges))
		}
	}
	views := func(edge string) float64 { return s.byEdge[edge].at(now) + ofLeading[edge] }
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
