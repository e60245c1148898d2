// Package placement decides which edge of a cluster holds which object. A
// Placer keeps the co-occurrence list (which objects occur in which pages) and
// a directory of what each edge holds, and answers by one of several policies.
// It does no I/O and reads no clock, so the coordinator and the simulator run
// the same code.
package placement

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Default names the policy that a cluster uses unless told otherwise.
const Default = "cooccur"

// A policy picks the edges that serve. There is always an open edge.
type policy interface {
	// place picks the edge for one object; pg is nil when no page is known.
	place(r Request, pg *page, o *object) *edge
}

var policies = []struct {
	name  string
	build func(*Placer) policy
}{
	{"round-robin", newRoundRobin},
	{"url-hash", newURLHash},
	{"site-hash", newSiteHash},
	{"page-hash", newPageHash},
	{"replicate", newReplicate},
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
	// MaxPages bounds the pages in the list (default 200,000). Those that have
	// gone longest without a view are forgotten first.
	MaxPages int
	// MaxLinks bounds the page-object links in the list (default 16 million).
	MaxLinks int
}

// Placer places objects on edges. It is not safe for concurrent use.
type Placer struct {
	options Options
	policy  policy
	now     time.Duration

	cluster
	directory
	list
	orders []Order
}

// New returns a Placer with the named policy and no edges. The empty name means
// Default.
func New(name string, o Options) (*Placer, error) {
	name = cmp.Or(name, Default)
	o.MaxPages = cmp.Or(o.MaxPages, 200_000)
	o.MaxLinks = cmp.Or(o.MaxLinks, 16_000_000)
	for _, row := range policies {
		if row.name == name {
			p := &Placer{options: o}
			p.byID = map[string]*edge{}
			p.objects = map[uint64]*object{}
			p.pages = map[uint64]*page{}
			p.policy = row.build(p)
			return p, nil
		}
	}
	return nil, fmt.Errorf("unknown placement %q (choose from %s)", name, strings.Join(Names(), ", "))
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
	o := p.object(r.Object)
	return p.decide(o, p.policy.place(r, p.pages[r.Page], o))
}

// Plan decides the requests of one page view together, and appends a decision
// for each object to dst. It ignores r.Object. Like Place, it neither counts a
// view nor learns links.
func (p *Placer) Plan(r Request, objects []uint64, dst []Decision) []Decision {
	for _, r.Object = range objects {
		dst = append(dst, p.Place(r))
	}
	return dst
}

func (p *Placer) decide(o *object, e *edge) Decision {
	held := o.heldBy(e)
	if !held {
		p.promise(o, e)
	}
	return Decision{Edge: e.ID, Held: held}
}

// Tick tells the time, from any fixed start, and does the background work:
// ageing, balancing, warming and handing over. Call it a few times a second.
func (p *Placer) Tick(now time.Duration) {
	p.now = max(p.now, now)
	p.expirePromises()
}

// Order is background work for an edge: to copy objects from a peer, or to drop
// its own copies. The edge reports the outcome as it does any other insert or
// eviction. An order that is lost costs only locality.
type Order struct {
	Edge string
	// From is the peer to copy from. It is empty when Drop is set.
	From string
	// Drop marks the end of a move: another edge has reported the objects.
	Drop bool
	// Page is the page that the objects are copied for, or 0.
	Page    uint64
	Objects []uint64
}

// Orders returns the work that has arisen since the last call.
func (p *Placer) Orders() []Order {
	orders := p.orders
	p.orders = nil
	return orders
}
