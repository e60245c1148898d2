package placement

import "slices"

// basic is the insertion rule of Tariki, Misumi and Kamiyama: a new object goes
// to the edge that holds most of its partners, and a tie to the edge checked
// first. Nothing bounds an edge's load.
type basic struct {
	passive
	first    int
	gains    []int
	partners []*object
}

func newBasic(p *Placer) policy {
	p.tracking = true
	return &basic{passive: passive{p}}
}

func (p *basic) place(_ Request, _ *page, o *object) *edge {
	if e := o.located(); e != nil {
		return e
	}
	p.countGains(o)
	if p.options.RotateTies {
		defer func() { p.first++ }()
	}
	var best *edge
	for i := range p.open {
		e := p.open[(p.first+i)%len(p.open)]
		if best == nil || p.gains[e.index] > p.gains[best.index] {
			best = e
		}
	}
	return best
}

// countGains finds the partners of o among the objects of its pages or, if those
// outnumber them, among the objects that are cached.
func (p *basic) countGains(o *object) {
	p.gains = append(p.gains[:0], make([]int, len(p.edges))...)
	links := 0
	for _, b := range o.pages {
		links += len(b.page.links)
	}
	if links > len(p.tracked) {
		p.searchCached(o)
	} else {
		p.searchPages(o)
	}
}

func (p *basic) searchPages(o *object) {
	p.partners = p.partners[:0]
	for _, b := range o.pages {
		for _, l := range b.page.links {
			if other := l.object; other.located() != nil {
				if other.scratch++; other.scratch == 1 {
					p.partners = append(p.partners, other)
				}
			}
		}
	}
	for _, other := range p.partners {
		if int(other.scratch) >= p.options.MinDegree {
			p.countPartner(other)
		}
		other.scratch = 0
	}
}

func (p *basic) searchCached(o *object) {
	for _, b := range o.pages {
		b.page.marked = true
	}
	p.untrackGone()
	for _, other := range p.tracked {
		missing := p.options.MinDegree
		for i := 0; i < len(other.pages) && missing > 0; i++ {
			if other.pages[i].page.marked {
				missing--
			}
		}
		if missing == 0 {
			p.countPartner(other)
		}
	}
	for _, b := range o.pages {
		b.page.marked = false
	}
}

func (p *basic) countPartner(partner *object) {
	for _, e := range partner.holders {
		p.gains[e.index]++
	}
	if len(partner.holders) == 0 {
		p.gains[partner.promised.index]++
	}
}

// track lists an object that is cached or promised, for cooccur-basic.
func (d *directory) track(o *object) {
	const spare = 1024
	if !d.tracking || o.tracked {
		return
	}
	if len(d.tracked) > 2*d.trackedLive+spare {
		d.untrackGone()
	}
	o.tracked = true
	d.tracked = append(d.tracked, o)
}

func (d *directory) untrackGone() {
	d.tracked = slices.DeleteFunc(d.tracked, func(o *object) bool {
		o.tracked = o.located() != nil
		return !o.tracked
	})
	d.trackedLive = len(d.tracked)
}
