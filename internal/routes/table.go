// Package routes decides what happens to a request before the cache sees it: whether a guard refuses it, whether
// it is redirected, and which origins it is for. It does no I/O, once it has read a site's files.
package routes

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

// Action is what becomes of a request.
type Action uint8

// All but the first two are refusals.
const (
	Pass Action = iota
	Redirect
	Denied       // by the client's address
	BadSignature // missing or wrong
	Expired      // a signature that was good
	Limited      // by a rate limit
	Malformed    // a path or host that could be read in several ways
	Nowhere      // an ACME challenge on a site that has no origins
)

// Request is what routes see of one.
type Request struct {
	Method, Scheme string
	Host           string // in lower case
	Target         string // path and query, as the client sent them
	Client         string // IP address
}

// Verdict is the routes' decision.
type Verdict struct {
	Action Action
	// Route names the route that refused the request, else the one that directs it, else the first that guards it.
	Route string
	// Target is the request's, without a signature that a guard has checked.
	Target string
	// Status and Location are set with Redirect.
	Status   int
	Location string
	// RetryAfter is set with Limited.
	RetryAfter time.Duration

	// signedBy is the guard that a signature has satisfied, and expires that signature's time.
	signedBy *guard
	expires  string
	limits   []*guard
	client   netip.Addr
}

// Signed reports whether a signature was taken off the target.
func (v *Verdict) Signed() bool { return v.signedBy != nil }

// Table is one site's routes. It never changes.
type Table struct {
	// ErrorPage is nil unless the site has one.
	ErrorPage *config.ErrorPage

	site   *config.Site
	guards []*guard
	// guardsPaths is set if some guard depends on the path.
	guardsPaths  bool
	destinations []*Destination
	// home takes what no route does.
	home *Destination
	opts Options
}

// Options are what a table needs of its edge.
type Options struct {
	// Limiter is called if the site has a rate limit.
	Limiter func() *Limiter
	// HTTPSPort returns where clients reach TLS, if the edge knows.
	HTTPSPort func() string
	// Clock is what signed URLs expire by.
	Clock func() time.Time
}

// New compiles the routes of a Matcher's site. It fails if a file cannot be read.
func New(site *config.Site, opts Options) (*Table, error) {
	page, err := config.ReadErrorPage(site.ErrorPage)
	if err != nil {
		return nil, fmt.Errorf("error_page: %w", err)
	}
	t := &Table{ErrorPage: page, site: site, home: newDestination(site, new(config.Route)), opts: opts}
	for i := range site.Routes {
		route := &site.Routes[i]
		if route.Directs() {
			t.destinations = append(t.destinations, newDestination(site, route))
		}
		if !route.Guards() {
			continue
		}
		g, err := newGuard(site, route, t.guards)
		if err != nil {
			return nil, err
		}
		if t.guards, t.guardsPaths = append(t.guards, g), t.guardsPaths || g.patterns != nil; g.limits() {
			g.limiter = opts.Limiter()
		}
	}
	if site.Redirect != "" {
		t.destinations = append(t.destinations, newDestination(site, siteRedirect(site.Redirect)))
	}
	return t, nil
}

// Upstreams returns the site once for each way in which it reaches origins, as Destination.Site has it.
func (t *Table) Upstreams() (sites []*config.Site) {
	for _, d := range append([]*Destination{t.home}, t.destinations...) {
		if d.Site != nil && len(d.Site.Origins) > 0 && (d == t.home || d.Site != t.site) {
			sites = append(sites, d.Site)
		}
	}
	return sites
}

// Idle reports whether Judge would pass every request as it is.
func (t *Table) Idle() bool { return len(t.guards)+len(t.destinations) == 0 && !t.site.RedirectHTTPS }

// Judge decides on a client's request, all but its rate limits: see Spend. It changes nothing, so it may be
// repeated. It does not allocate to pass a usual path.
func (t *Table) Judge(r *Request) Verdict {
	v := Verdict{Target: r.Target}
	var room [usualPath]byte
	path := pathOf(r.Target)
	decoded := appendDecoded(room[:0], path)
	if t.site.RedirectHTTPS && r.Scheme != "https" && path != "*" && !isChallenge(decoded) {
		t.redirectToHTTPS(r, &v)
		return v
	}
	plain := isPlain(decoded)
	to := t.destinationOf(decoded, plain)
	ambiguous := !plain && t.guardsPaths && isAmbiguous(path, decoded)
	if len(t.guards) > 0 {
		readings := readingsOf(decoded, plain)
		if t.guard(r, &readings, &v); v.Action != Pass {
			return v
		}
	}
	if to != t.home {
		v.Route = to.name
	}
	switch {
	case ambiguous:
		v.Action = Malformed
	case to.Site == nil:
		to.redirect(r, &v)
	case len(to.Site.Origins) == 0:
		v.Action = Nowhere
	}
	return v
}

// Destination returns where a target is fetched from, whoever asks, or nil if it never is.
func (t *Table) Destination(target string) *Destination {
	to := t.home
	if len(t.destinations) > 0 {
		var room [usualPath]byte
		decoded := appendDecoded(room[:0], pathOf(target))
		to = t.destinationOf(decoded, isPlain(decoded))
	}
	if to.Site == nil || len(to.Site.Origins) == 0 {
		return nil
	}
	return to
}

func (t *Table) destinationOf(decoded []byte, plain bool) *Destination {
	if len(t.destinations) > 0 && !plain {
		decoded, _ = resolve(decoded)
	}
	for _, d := range t.destinations {
		if d.takes(decoded) {
			return d
		}
	}
	return t.home
}

// Unsigned returns a target as it is in an object's name: without its signature, if a guard asks for one.
func (t *Table) Unsigned(target string) string {
	bare := Unsigned(target)
	if bare != target && slices.ContainsFunc(t.covering(target), func(g *guard) bool { return g.keys != nil }) {
		return bare
	}
	return target
}

// Restricts reports whether a target is for some clients only. A whole site's deny list does not make it so.
func (t *Table) Restricts(target string) bool {
	return len(t.guards) > 0 && slices.ContainsFunc(t.covering(target), func(g *guard) bool {
		return g.keys != nil || len(g.allow) > 0 || len(g.deny) > 0 && g.patterns != nil
	})
}

// KeyFiles returns the signed_with of each of a site's routes that guards a target. It reads none of them.
func KeyFiles(site *config.Site, target string) (lists [][]string) {
	path := readingsOf(appendDecoded(nil, pathOf(target)), false)
	for _, route := range site.Routes {
		if g := (guard{patterns: guardPatterns(&route)}); len(route.SignedWith) > 0 && g.covers(&path) {
			lists = append(lists, route.SignedWith)
		}
	}
	return lists
}

func (t *Table) covering(target string) (guards []*guard) {
	path := readingsOf(appendDecoded(nil, pathOf(target)), false)
	for _, g := range t.guards {
		if g.covers(&path) {
			guards = append(guards, g)
		}
	}
	return guards
}

func pathOf(target string) string {
	if query := strings.IndexByte(target, '?'); query >= 0 {
		return target[:query]
	}
	return target
}
