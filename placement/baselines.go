package placement

import "cmp"

// roundRobin deals new objects to the edges in turn.
type roundRobin struct {
	*Placer
	turn int
}

func newRoundRobin(p *Placer) policy { return &roundRobin{Placer: p} }

func (p *roundRobin) place(_ Request, _ *page, o *object) *edge {
	if e := o.located(); e != nil {
		return e
	}
	e := p.open[p.turn%len(p.open)]
	p.turn++
	return e
}

// urlHash shards by object.
type urlHash struct{ *Placer }

func newURLHash(p *Placer) policy { return urlHash{p} }

func (p urlHash) place(r Request, _ *page, _ *object) *edge { return p.owner(r.Object) }

// siteHash lets the page's host pick the edge, which caches on its own.
type siteHash struct{ *Placer }

func newSiteHash(p *Placer) policy { return siteHash{p} }

func (p siteHash) place(r Request, _ *page, _ *object) *edge {
	return p.owner(cmp.Or(r.Site, r.Page, r.Object))
}

// pageHash lets the page pick the edge, which caches on its own.
type pageHash struct{ *Placer }

func newPageHash(p *Placer) policy { return pageHash{p} }

func (p pageHash) place(r Request, _ *page, _ *object) *edge {
	return p.owner(cmp.Or(r.Page, r.Object))
}

// replicate serves each request where it arrives.
type replicate struct{ *Placer }

func newReplicate(p *Placer) policy { return replicate{p} }

func (p replicate) place(r Request, _ *page, _ *object) *edge {
	if e := p.byID[r.Asker]; e != nil {
		return e
	}
	return p.owner(r.Object)
}
