package placement

import "slices"

// Source is an edge and the part of a page that can be fetched from it.
type Source struct {
	Edge    string
	Objects []uint64
	// Sizes are the objects', as they were reported.
	Sizes []int64
}

// Sources names few edges that between them hold every cached object of a page
// that the asking edge lacks, apart from the document. It changes nothing.
func (p *Placer) Sources(pageID uint64, asker string) []Source {
	pg := p.pages[pageID]
	if pg == nil {
		return nil
	}
	var lacking []*object
	for _, l := range pg.links {
		if o := l.object; o.id != pageID && len(o.holders) > 0 && !o.heldBy(p.byID[asker]) {
			lacking = append(lacking, o)
		}
	}
	var sources []Source
	for len(lacking) > 0 {
		holder := holderOfMost(lacking)
		source := Source{Edge: holder.ID}
		lacking = slices.DeleteFunc(lacking, func(o *object) bool {
			if !o.heldBy(holder) {
				return false
			}
			source.Objects, source.Sizes = append(source.Objects, o.id), append(source.Sizes, o.size)
			return true
		})
		sources = append(sources, source)
	}
	return sources
}

// Locate tells where an edge is to send the requests of a view of r.Page: it is
// Place for the document and for each object in the list, but promises nothing
// other than the document. The size is 0 where the edge is expected to fill.
func (p *Placer) Locate(r Request) []Source {
	if len(p.open) == 0 {
		return nil
	}
	r.Object = r.Page
	sources := []Source{{Edge: p.Place(r).Edge, Objects: []uint64{r.Page}, Sizes: []int64{p.Size(r.Page)}}}
	pg, asker := p.pages[r.Page], p.byID[r.Asker]
	if pg == nil {
		return sources
	}
	for _, l := range pg.links {
		o, e := l.object, asker
		if r.Object = o.id; o.id == r.Page {
			continue
		}
		if !o.heldBy(asker) || asker.Draining || !p.AllowsSpares() {
			e = p.policy.place(r, pg, o)
		}
		i := slices.IndexFunc(sources, func(s Source) bool { return s.Edge == e.ID })
		if i < 0 {
			i, sources = len(sources), append(sources, Source{Edge: e.ID})
		}
		var size int64
		if o.heldBy(e) {
			size = o.size
		}
		sources[i].Objects, sources[i].Sizes = append(sources[i].Objects, o.id), append(sources[i].Sizes, size)
	}
	return sources
}

// holderOfMost chooses among the holders of the rarest object, since one of
// those is needed anyway.
func holderOfMost(objects []*object) *edge {
	rarest := slices.MinFunc(objects, func(a, b *object) int { return len(a.holders) - len(b.holders) })
	best, most := rarest.holders[0], 0
	for _, e := range rarest.holders {
		held := 0
		for _, o := range objects {
			if o.heldBy(e) {
				held++
			}
		}
		if held > most {
			best, most = e, held
		}
	}
	return best
}

// Cached reports whether any edge holds an object.
func (p *Placer) Cached(objectID uint64) bool {
	o := p.objects[objectID]
	return o != nil && len(o.holders) > 0
}

// Located reports whether any edge holds an object, or has just been told to fill it.
func (p *Placer) Located(objectID uint64) bool {
	o := p.objects[objectID]
	return o != nil && o.located() != nil
}

// Size returns an object's size as last reported, or 0 if no edge holds it.
func (p *Placer) Size(objectID uint64) int64 {
	if !p.Cached(objectID) {
		return 0
	}
	return p.objects[objectID].size
}

// Homes lists the edges where a page is being gathered. Under a policy that
// gives pages no home, there are none.
func (p *Placer) Homes(pageID uint64) []string {
	var homes []string
	if pg := p.pages[pageID]; pg != nil {
		for _, e := range pg.homes {
			if !e.gone {
				homes = append(homes, e.ID)
			}
		}
	}
	return homes
}

// AllowsSpares reports whether edges may keep copies of what others hold. The
// other policies are yardsticks, and stay as their names say.
func (p *Placer) AllowsSpares() bool {
	_, allows := p.policy.(*cooccur)
	return allows
}

// HashesLoneObjects reports whether an object of no page that is not Located is
// placed by Rendezvous, and stays there. Edges then need not ask about it, nor
// report it.
func (p *Placer) HashesLoneObjects() bool {
	_, hashes := p.policy.(*cooccur)
	return hashes
}
