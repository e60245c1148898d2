package placement

import "slices"

// MaxPageObjects is the most objects that the list keeps for one page.
const MaxPageObjects = 2048

type page struct {
	id      uint64
	objects []*object
	home    *edge
	views   float64
}

type list struct {
	pages map[uint64]*page
	links int
}

func (p *Placer) page(id uint64) *page {
	pg := p.pages[id]
	if pg == nil {
		pg = &page{id: id}
		p.pages[id] = pg
	}
	return pg
}

// Link records that objects occur in a page, whether from a page set or from
// one request's Referer. Repeating a link keeps it from ageing out.
func (p *Placer) Link(pageID uint64, objects ...uint64) {
	if pageID == 0 {
		return
	}
	pg := p.page(pageID)
	for _, id := range objects {
		if len(pg.objects) == MaxPageObjects {
			return
		}
		if o := p.object(id); !slices.Contains(pg.objects, o) {
			pg.objects = append(pg.objects, o)
			o.pages = append(o.pages, pg)
			p.links++
		}
	}
}

// View counts views of a page.
func (p *Placer) View(pageID uint64, views int) {
	if pageID != 0 && views > 0 {
		p.page(pageID).views += float64(views)
	}
}

// Objects lists the objects known to occur in a page.
func (p *Placer) Objects(pageID uint64) []uint64 {
	pg := p.pages[pageID]
	if pg == nil {
		return nil
	}
	ids := make([]uint64, len(pg.objects))
	for i, o := range pg.objects {
		ids[i] = o.id
	}
	return ids
}
