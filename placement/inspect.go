package placement

import (
	"cmp"
	"slices"
)

// PageInfo describes a page of the list.
type PageInfo struct {
	ID uint64
	// Home is the edge where the page is being gathered, if it has one. A very
	// popular page has further homes.
	Home string
	// Views counts the page's views, old ones for less.
	Views float64
	// Objects is the length of the page's list.
	Objects int
	// Held counts the page's cached objects by the edge that would serve them.
	Held map[string]int
}

// Explanation is what the list knows of an object.
type Explanation struct {
	// Degree is the number of pages that contain the object.
	Degree int
	// Pages are some of them, most viewed first.
	Pages []PageInfo
}

// Stats are the sizes of a Placer's tables.
type Stats struct {
	Pages, Links, Objects int
	// Copies counts an object once for each edge that holds it.
	Copies int
}

// Stats returns the sizes of the tables.
func (p *Placer) Stats() Stats {
	return Stats{Pages: len(p.pages), Links: p.links, Objects: len(p.objects), Copies: p.held}
}

// Holders lists the edges that hold an object.
func (p *Placer) Holders(objectID uint64) []string {
	var holders []string
	if o := p.objects[objectID]; o != nil {
		for _, e := range o.holders {
			holders = append(holders, e.ID)
		}
	}
	return holders
}

// Explain describes an object, and changes nothing. It takes a pass over the
// object's pages.
func (p *Placer) Explain(objectID uint64) Explanation {
	const maxPages = 10
	o := p.objects[objectID]
	if o == nil {
		return Explanation{}
	}
	pages := make([]*page, len(o.pages))
	for i, b := range o.pages {
		pages[i] = b.page
	}
	return Explanation{Degree: len(pages), Pages: p.describeTop(pages, maxPages)}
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
func (p *Placer) TopPages(n int) []PageInfo { return p.describeTop(p.all, n) }

func (p *Placer) describeTop(pages []*page, n int) []PageInfo {
	pages = p.hottest(pages, n)
	infos := make([]PageInfo, len(pages))
	for i, pg := range pages {
		infos[i] = p.describe(pg)
	}
	return infos
}

// hottest returns the n most viewed of pages, in order. It sorts only those that
// could be among them, since a dashboard asks for a few of the whole list.
func (p *Placer) hottest(pages []*page, n int) []*page {
	type ranked struct {
		heat float64
		page *page
	}
	compare := func(a, b ranked) int {
		if a.heat != b.heat {
			return cmp.Compare(b.heat, a.heat)
		}
		return cmp.Compare(a.page.id, b.page.id)
	}
	if n = min(n, len(pages)); n <= 0 {
		return nil
	}
	var best []ranked
	var bar ranked // n pages are at least this good
	for _, pg := range pages {
		if r := (ranked{pg.heat.at(p.slow), pg}); bar.page == nil || compare(r, bar) < 0 {
			best = append(best, r)
		}
		if len(best) == 2*n {
			slices.SortFunc(best, compare)
			best, bar = best[:n], best[n-1]
		}
	}
	slices.SortFunc(best, compare)
	top := make([]*page, n)
	for i := range top {
		top[i] = best[i].page
	}
	return top
}

func (p *Placer) describe(pg *page) PageInfo {
	info := PageInfo{ID: pg.id, Views: pg.heat.at(p.slow), Objects: len(pg.links), Held: map[string]int{}}
	var home *edge
	if len(pg.homes) > 0 && !pg.homes[0].gone {
		home = pg.homes[0]
		info.Home = home.ID
	}
	for _, l := range pg.links {
		switch o := l.object; {
		case o.heldBy(home):
			info.Held[home.ID]++
		case len(o.holders) > 0:
			info.Held[o.holders[0].ID]++
		}
	}
	return info
}
