package placement

import "slices"

const (
	// moveBudget is how many objects may be copied or moved for each request.
	moveBudget = 0.025
	// maxMoveBurst bounds the budget that can be saved up.
	maxMoveBurst = 4 * maxPageObjects
	// For joinSpan after edges join, no more is copied than joinAllowance times
	// their share of what the others hold, or reliefAllowance off overloaded edges.
	joinAllowance   = 1.05
	reliefAllowance = 1.45
	joinSpan        = 0.75
)

// budget bounds the copying that cooccur chooses to do. A hand-over is exempt.
type budget struct {
	objects float64
	// reserved is being saved up for a move off an overloaded edge, which small
	// copies would otherwise starve.
	reserved float64

	joiners   []*edge
	joinEnds  era
	joinSpent float64
}

func (b *budget) earn(requests float64) { b.objects = min(b.objects+requests*moveBudget, maxMoveBurst) }

func (b *budget) spend(o *object) {
	b.objects--
	b.joinSpent += float64(o.size)
}

func (p *Placer) noteJoin(e *edge) {
	if p.fast >= p.budget.joinEnds {
		p.budget.joiners, p.budget.joinSpent = nil, 0
	}
	p.budget.joiners = append(slices.DeleteFunc(p.budget.joiners, func(e *edge) bool { return e.gone }), e)
	p.budget.joinEnds = p.fast + joinSpan
}

// affords reports whether this many objects of this total size may be copied.
// Relief is a move off an overloaded edge.
func (p *Placer) affords(objects, size float64, relief bool) bool {
	b := &p.budget
	switch {
	case objects == 0:
		return true
	case !relief:
		return objects+b.reserved <= b.objects && p.joinAllows(size, joinAllowance)
	case objects > b.objects:
		b.reserved = max(b.reserved, min(objects, maxPageObjects))
		return false
	}
	b.reserved = 0
	return p.joinAllows(size, reliefAllowance)
}

func (p *Placer) joinAllows(size, allowance float64) bool {
	if p.fast >= p.budget.joinEnds {
		return true
	}
	var capacity, joined, held float64
	for _, e := range p.edges {
		capacity += float64(e.Capacity)
		held += float64(e.used)
	}
	for _, e := range p.budget.joiners {
		if !e.gone {
			joined += float64(e.Capacity)
			held -= float64(e.used)
		}
	}
	return joined == 0 || joined == capacity || p.budget.joinSpent+size <= allowance*held*joined/capacity
}
