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

// hashing gives each request to the edge that owns its key.
type hashing struct {
	passive
	key func(Request) uint64
}

func hashBy(key func(Request) uint64) func(*Placer) policy {
	return func(p *Placer) policy { return hashing{passive{p}, key} }
}

func (p hashing) place(r Request, _ *page, _ *object) *edge { return p.owner(p.key(r)) }

// byURL shards by object. With bySite or byPage, each edge caches on its own.
func byURL(r Request) uint64  { return r.Object }
func bySite(r Request) uint64 { return cmp.Or(r.Site, r.Page, r.Object) }
func byPage(r Request) uint64 { return cmp.Or(r.Page, r.Object) }

// replicate serves each request where it arrives.
type replicate struct{ passive }

func newReplicate(p *Placer) policy { return replicate{passive{p}} }

func (p replicate) place(r Request, _ *page, _ *object) *edge {
	if e := p.byID[r.Asker]; e != nil {
		return e
	}
	return p.owner(r.Object)
}
