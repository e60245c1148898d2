// Package placement decides which edge of a cluster holds which object. A
// Placer keeps the co-occurrence list (which objects occur in which pages) and
// a directory of what each edge holds, and answers by one of several policies.
// It does no I/O and reads no clock, so the coordinator and the simulator run
// the same code.
package placement

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Default names the policy that a cluster uses unless told otherwise.
const Default = "cooccur"

// A policy picks the edges that serve. There is always an open edge.
type policy interface {
	// pageOf returns the page with this ID, or nil if it has none and needs none.
	// Adding a page can forget objects, so this comes before they are looked up.
	pageOf(id uint64) *page
	// place picks the edge for one object.
	place(r Request, pg *page, o *object) *edge
	// plan appends an edge for each object of one view, or none to leave them
	// all to place.
	plan(pg *page, objects []*object, dst []*edge) []*edge
	viewed(pg *page, views int)
	tick()
}

// passive completes a policy that decides each request alone and does no
// background work.
type passive struct{ *Placer }

func (p passive) pageOf(id uint64) *page                       { return p.pages[id] }
func (passive) plan(_ *page, _ []*object, dst []*edge) []*edge { return dst }
func (passive) viewed(*page, int)                              {}
func (passive) tick()                                          {}

var policies = []struct {
	name  string
	build func(*Placer) policy
}{
	{"round-robin", newRoundRobin},
	{"url-hash", hashBy(byURL)},
	{"site-hash", hashBy(bySite)},
	{"page-hash", hashBy(byPage)},
	{"replicate", newReplicate},
	{"cooccur-basic", newBasic},
	{"cooccur", newCooccur},
}

// Names lists the policies that New knows.
func Names() []string {
	names := make([]string, len(policies))
	for i, p := range policies {
		names[i] = p.name
	}
	return names
}

// Options are the settings of a Placer. A zero field means its default.
type Options struct {
	// MaxPages bounds the pages in the list (default 200,000). The least viewed
	// are forgotten first.
	MaxPages int
	// MaxLinks bounds the page-object links in the list (default 16 million).
	MaxLinks int

	// LoadBound is the most load that cooccur leaves on an edge, as a multiple of
	// its fair share (default 1.15).
	LoadBound float64
	// WarmUp is the time over which cooccur raises the share of an edge that
	// joins a busy cluster empty (default: at once).
	WarmUp time.Duration

	// MinDegree is how many pages two objects must share for cooccur-basic to
	// call them partners (default 1).
	MinDegree int
	// RotateTies makes cooccur-basic check the edges from a different one each
	// time. Otherwise every tie goes to the first edge.
	RotateTies bool
}

// Placer places objects on edges. It is not safe for concurrent use.
type Placer struct {
	options Options
	policy  policy
	now     time.Duration
	draws   uint64

	cluster
	directory
	list
	traffic
	transfers
	budget budget

	planObjects []*object
	planEdges   []*edge
}

// New returns a Placer with the named policy and no edges. The empty name means
// Default.
func New(name string, o Options) (*Placer, error) {
	name = cmp.Or(name, Default)
	o.MaxPages = cmp.Or(o.MaxPages, 200_000)
	o.MaxLinks = cmp.Or(o.MaxLinks, 16_000_000)
	o.LoadBound = cmp.Or(o.LoadBound, 1.15)
	o.MinDegree = cmp.Or(o.MinDegree, 1)
	switch {
	case o.MaxPages < 0 || o.MaxLinks < 0 || o.WarmUp < 0:
		return nil, errors.New("placement limits cannot be negative")
	case !(o.LoadBound > 1):
		return nil, fmt.Errorf("load bound is %v, want more than 1", o.LoadBound)
	case o.MinDegree < 1:
		return nil, fmt.Errorf("minimum degree is %d, want 1 or more", o.MinDegree)
	}
	for _, row := range policies {
		if row.name == name {
			p := &Placer{options: o}
			p.byID = map[string]*edge{}
			p.objects = map[uint64]*object{}
			p.pages = map[uint64]*page{}
			p.copying = map[transfer]copyState{}
			p.policy = row.build(p)
			return p, nil
		}
	}
	return nil, fmt.Errorf("unknown placement %q (choose from %s)", name, strings.Join(Names(), ", "))
}

// random returns a number below n from a fixed sequence, so that runs repeat.
func (p *Placer) random(n int) int {
	p.draws++
	return int(mix(p.draws) % uint64(n))
}

// Request asks where an object is served.
type Request struct {
	Object uint64
	// Page is the page that the object is asked for, or 0 if unknown.
	Page uint64
	// Site is the Site of the page's name, or of the object's if there is no page.
	Site uint64
	// Asker is the edge that took the request from the client.
	Asker string
	// Steered says that the site's visitors are sent to where its pages live, so
	// that a new page best lives where it was first asked for.
	Steered bool
}

// Decision says where a request is served.
type Decision struct {
	// Edge is empty only if there are no edges.
	Edge string
	// Held is false if the edge is expected to fill the object from the origin.
	Held bool
}

// Place decides one request. Until an object is reported inserted, or some
// seconds pass, all who ask for it are sent to the same edge, except by the
// policies that give each edge a cache of its own. Place neither counts a view
// nor learns a link.
func (p *Placer) Place(r Request) Decision {
	if len(p.open) == 0 {
		return Decision{}
	}
	p.expirePromises(p.now)
	pg := p.policy.pageOf(r.Page)
	o := p.object(r.Object)
	return p.decide(o, p.policy.place(r, pg, o))
}

// Plan decides the requests of one page view together, and appends a decision
// for each object to dst. It ignores r.Object. Like Place, it neither counts a
// view nor learns links.
func (p *Placer) Plan(r Request, objects []uint64, dst []Decision) []Decision {
	if len(p.open) == 0 {
		return append(dst, make([]Decision, len(objects))...)
	}
	pg := p.policy.pageOf(r.Page)
	p.planObjects = p.resolve(pg, objects, p.planObjects[:0])
	p.planEdges = p.policy.plan(pg, p.planObjects, p.planEdges[:0])
	for i, o := range p.planObjects {
		if len(p.planEdges) > 0 {
			dst = append(dst, p.decide(o, p.planEdges[i]))
		} else {
			r.Object = o.id
			dst = append(dst, p.decide(o, p.policy.place(r, pg, o)))
		}
	}
	p.expirePromises(p.now)
	return dst
}

// resolve looks objects up. A view mostly names them in the order of its page's
// list, which saves the hashing.
func (d *directory) resolve(pg *page, ids []uint64, dst []*object) []*object {
	for i, id := range ids {
		if pg != nil && i < len(pg.links) && pg.links[i].object.id == id {
			dst = append(dst, pg.links[i].object)
		} else {
			dst = append(dst, d.object(id))
		}
	}
	return dst
}

func (p *Placer) decide(o *object, e *edge) Decision {
	held := o.heldBy(e)
	if !held {
		p.promise(o, e, p.now)
	}
	return Decision{Edge: e.ID, Held: held}
}

// Tick tells the time, from any fixed start, and does the background work:
// ageing, balancing, warming and handing over. Call it a few times a second.
func (p *Placer) Tick(now time.Duration) {
	p.passTime(now)
	p.expirePromises(p.now)
	p.followUpCopies()
	if len(p.open) > 0 {
		p.policy.tick()
	}
}
