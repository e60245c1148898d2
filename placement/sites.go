package placement

import "slices"

// Steering leads all of a site's visitors to the same edge, so a page that lives
// on another makes each of its requests hop. A steered site that fits on one edge
// is therefore housed, and moved, as one.
const (
	// A site with more pages than maxSitePages is housed page by page, as is one
	// that would take more than wholeSiteShare of an edge's room or fair load.
	maxSitePages   = 256
	wholeSiteShare = 0.7
	// bytesPerRequest cost an edge about as much to send as a request does to answer. An
	// object counts for at most mostSent, since a view rarely takes the whole of a video.
	bytesPerRequest, mostSent = 16 << 10, 8 << 20
	// maxSteeredSites bounds each generation of sites.
	maxSteeredSites = 1 << 15
)

// noteSite takes a request for a page's own document.
func (p *cooccur) noteSite(r Request, pg *page) {
	if pg.steeredSite = 0; !r.Steered || r.Site == 0 {
		return
	}
	pg.steeredSite = r.Site
	pages := slices.DeleteFunc(p.sites.get(r.Site), func(id uint64) bool { return p.pages[id] == nil })
	if len(pages) <= maxSitePages && !slices.Contains(pages, pg.id) {
		pages = append(pages, pg.id)
	}
	p.sites.put(r.Site, pages, maxSteeredSites)
}

// wholeSite returns the pages that are housed as one with pg, which is among
// them. It returns nil if there are no others.
func (p *cooccur) wholeSite(pg *page) (site []*page) {
	ids := p.sites.get(pg.steeredSite)
	if len(ids) < 2 || len(ids) > maxSitePages {
		return nil
	}
	var load, demand float64
	for _, id := range ids {
		if other := p.pages[id]; other != nil && len(other.homes) > 0 {
			if len(other.homes) > 1 {
				return nil
			}
			site, load, demand = append(site, other), load+p.pageLoad(other), demand+other.demand
		}
	}
	home := pg.homes[0]
	if !slices.Contains(site, pg) || load > wholeSiteShare*p.fairLoad*p.weight(home) || demand > wholeSiteShare*float64(home.Capacity) {
		return nil
	}
	return site
}

// mainHome returns the edge whose pages of the site are viewed most. The views that pg has just had do not
// count, or each of several equal pages would take its own edge for that.
func (p *cooccur) mainHome(pg *page, site []*page) *edge {
	main := pg.homes[0]
	heat := map[*edge]float64{main: -pg.unreviewed}
	for _, other := range site {
		heat[other.homes[0]] += other.heat.at(p.slow)
	}
	for _, other := range site {
		if home := other.homes[0]; heat[home] > heat[main] && p.takesPages(home) {
			main = home
		}
	}
	return main
}

// reviewSite brings a page to where the rest of its site lives, or else moves them all if that pays.
func (p *cooccur) reviewSite(pg *page, site []*page) {
	from, home := pg.homes[0], p.mainHome(pg, site)
	if from == home {
		site = slices.DeleteFunc(site, func(other *page) bool { return !other.livesOn(from) })
		// The more pages, the more seldom, so that the work for a view stays in proportion to the page.
		if p.random(len(site)) == 0 {
			p.moveIfCheaper(from, 1, site)
		}
		return
	}
	p.formParty(from, 1, pg)
	p.survey()
	p.accept(p.bidOf(home), false)
}

// bulkOf is what an object adds to a page's bulk.
func (p *cooccur) bulkOf(o *object, pg *page) float64 {
	if pg.steeredSite == 0 {
		return 0
	}
	return min(p.sizeOf(o), mostSent) / bytesPerRequest
}

// bookBulk adds the bytes of some views to their homes' load, of which edges report only the requests.
func (p *cooccur) bookBulk(pg *page, views float64) {
	if pg.bulk == 0 {
		return
	}
	p.listed.add(views*pg.bulk, p.fast)
	for _, e := range pg.homes {
		load := views * pg.bulk * p.requestsPerLink / float64(len(pg.homes))
		e.served.add(load, p.fast)
		e.reported.add(load, p.fast)
	}
}
