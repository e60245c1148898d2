package placement

// basic is the insertion rule of Tariki, Misumi and Kamiyama: a new object goes
// to the edge that holds most of its partners, and a tie to the edge checked
// first. Nothing bounds an edge's load.
type basic struct {
	passive
	first    int
	gains    []int
	partners []*object
}

func newBasic(p *Placer) policy { return &basic{passive: passive{p}} }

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

func (p *basic) countGains(o *object) {
	p.gains = append(p.gains[:0], make([]int, len(p.edges))...)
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
			for _, e := range other.holders {
				p.gains[e.index]++
			}
			if len(other.holders) == 0 {
				p.gains[other.promised.index]++
			}
		}
		other.scratch = 0
	}
}
