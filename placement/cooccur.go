package placement

// cooccur gives each page a home and fills the page's objects there.
type cooccur struct{ *Placer }

func newCooccur(p *Placer) policy { return cooccur{p} }

func (p cooccur) place(r Request, pg *page, o *object) *edge {
	if pg == nil && r.Page != 0 {
		pg = p.page(r.Page)
	}
	if pg != nil && (pg.home == nil || pg.home.gone || pg.home.Draining) {
		pg.home = p.owner(pg.id)
	}
	if pg != nil && o.heldBy(pg.home) {
		return pg.home
	}
	if e := o.located(); e != nil {
		return e
	}
	if pg != nil {
		return pg.home
	}
	return p.owner(o.id)
}
