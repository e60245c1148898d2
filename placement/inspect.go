package placement

import (
	"cmp"
	"maps"
	"slices"
)

// PageInfo describes a page of the list.
type PageInfo struct {
	ID uint64
	// Home is the edge where the page is being gathered, if it has one.
	Home string
	// Views counts the page's views, old ones for less.
	Views float64
	// Objects is the length of the page's list.
	Objects int
	// Held counts the page's cached objects by the edge that would serve them.
	Held map[string]int
}

// Explanation is what a Placer knows of an object.
type Explanation struct {
	Holders []string
	// Degree is the number of pages that contain the object.
	Degree int
	// Pages are some of them, most viewed first.
	Pages []PageInfo
}

// Stats are the sizes of a Placer's tables.
type Stats struct{ Pages, Links, Objects int }

// Stats returns the sizes of the tables.
func (p *Placer) Stats() Stats {
	return Stats{Pages: len(p.pages), Links: p.links, Objects: len(p.objects)}
}

// Explain describes an object, and changes nothing.
func (p *Placer) Explain(objectID uint64) Explanation {
	const maxPages = 10
	o := p.objects[objectID]
	if o == nil {
		return Explanation{}
	}
	x := Explanation{Degree: len(o.pages), Pages: p.describeTop(slices.Clone(o.pages), maxPages)}
	for _, e := range o.holders {
		x.Holders = append(x.Holders, e.ID)
	}
	return x
}

// Page describes a page, if it is in the list, and changes nothing.
func (p *Placer) Page(pageID uint64) (PageInfo, bool) {
	pg := p.pages[pageID]
	if pg == nil {
		return PageInfo{}, false
	}
	return p.describe(pg), true
}

// TopPages describes the n most viewed pages.
func (p *Placer) TopPages(n int) []PageInfo {
	return p.describeTop(slices.Collect(maps.Values(p.pages)), n)
}

func (p *Placer) describeTop(pages []*page, n int) []PageInfo {
	slices.SortFunc(pages, mostViewedFirst)
	infos := make([]PageInfo, max(min(n, len(pages)), 0))
	for i := range infos {
		infos[i] = p.describe(pages[i])
	}
	return infos
}

func mostViewedFirst(a, b *page) int {
	return cmp.Or(cmp.Compare(b.views, a.views), cmp.Compare(a.id, b.id))
}

func (p *Placer) describe(pg *page) PageInfo {
	info := PageInfo{ID: pg.id, Views: pg.views, Objects: len(pg.objects), Held: map[string]int{}}
	if pg.home != nil && !pg.home.gone {
		info.Home = pg.home.ID
	}
	for _, o := range pg.objects {
		switch {
		case o.heldBy(pg.home):
			info.Held[pg.home.ID]++
		case len(o.holders) > 0:
			info.Held[o.holders[0].ID]++
		}
	}
	return info
}

// HandedOver reports whether a draining edge has nothing left that is worth
// waiting for.
func (p *Placer) HandedOver(edgeID string) bool {
	return p.byID[edgeID] == nil || p.byID[edgeID].Draining
}
