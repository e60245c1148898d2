package placement

import "cmp"

// roundRobin deals new objects to the edges in turn.
type roundRobin struct {
	passive
	turn int
}

func newRoundRobin(p *Placer) policy { return &roundRobin{passive: passive{p}} }

func (p *roundRobin) place(_ Request, _ *page, o *object) *edge {
	if e := o.located(); e != nil {
		return e
	}
	e := p.open[p.turn%len(p.open)]
	p.turn++
	return e
}

// urlHash shards by object.
type urlHash struct{ passive }

func newURLHash(p *Placer) policy { return urlHash{passive{p}} }

func (p urlHash) place(r Request, _ *page, _ *object) *edge { return p.owner(r.Object) }

// siteHash lets the page's host pick the edge, which caches on its own.
type siteHash struct{ passive }

func newSiteHash(p *Placer) policy { return siteHash{passive{p}} }

func (p siteHash) place(r Request, _ *page, _ *object) *edge {
	return p.owner(cmp.Or(r.Site, r.Page, r.Object))
}

// pageHash lets the page pick the edge, which caches on its own.
type pageHash struct{ passive }

func newPageHash(p *Placer) policy { return pageHash{passive{p}} }

func (p pageHash) place(r Request, _ *page, _ *object) *edge {
	return p.owner(cmp.Or(r.Page, r.Object))
}

// replicate serves each request where it arrives.
type replicate struct{ passive }

func newReplicate(p *Placer) policy { return replicate{passive{p}} }

func (p replicate) place(r Request, _ *page, _ *object) *edge {
	if e := p.byID[r.Asker]; e != nil {
		return e
	}
	return p.owner(r.Object)
}
