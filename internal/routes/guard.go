package routes

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/covey-cdn/covey/internal/config"
)

// guard is the part of a route that can refuse a request.
type guard struct {
	route *config.Route
	name  string
	// patterns is nil for every path.
	patterns    []pattern
	allow, deny networks
	keys        []*key
	// limit names the rate limit's accounts, in the same way after a reload.
	limit   uint64
	limiter *Limiter
}

func newGuard(site *config.Site, route *config.Route, earlier []*guard) (*guard, error) {
	g := &guard{route: route, name: nameOf(route), patterns: guardPatterns(route), allow: newNetworks(route.Allow), deny: newNetworks(route.Deny)}
	g.limit = xxhash.Sum64String(fmt.Sprint(site.Hosts[0], route.Path, route.RateLimit))
	for _, twin := range earlier {
		if twin.limit == g.limit { // Otherwise a request would count twice in one account.
			g.limit++
		}
	}
	for _, file := range route.SignedWith {
		secret, err := config.ReadSigningKey(file)
		if err != nil {
			return nil, fmt.Errorf("signed_with: %w", err)
		}
		g.keys = append(g.keys, newKey(secret))
	}
	return g, nil
}

func nameOf(route *config.Route) string {
	if len(route.Path) == 0 {
		return "*"
	}
	return strings.Join(route.Path, ",")
}

func (g *guard) covers(r *readings) bool {
	for _, path := range r {
		if path == nil {
			break
		}
		for _, p := range g.patterns {
			if p.match(path, nil) {
				return true
			}
		}
	}
	return g.patterns == nil
}

func (g *guard) checksAddress() bool { return len(g.allow)+len(g.deny) > 0 }
func (g *guard) limits() bool        { return g.route.RateLimit.Count > 0 }

func (g *guard) admits(client netip.Addr) bool {
	return client.IsValid() && !g.deny.contain(client) && (len(g.allow) == 0 || g.allow.contain(client))
}

// verify tries a target as it is, and then without what a player may have added to it.
func (g *guard) verify(r *Request, now time.Time) (signedTarget, Action) {
	signed := splitSigned(r.Target)
	action := signed.verify(g.keys, r.Host, now)
	if action != BadSignature {
		return signed, action
	}
	issued, directives := cutDirectives(r.Target)
	if directives == "" {
		return signed, action
	}
	signed = splitSigned(issued)
	signed.bare = withParameters(signed.bare, directives)
	return signed, signed.verify(g.keys, r.Host, now)
}

// SignOnward signs the target that an origin has redirected a signed request to, until the same time. It is false
// unless that target needs just the signature that the request had.
func (t *Table) SignOnward(v *Verdict, host, target string) (string, bool) {
	if !v.Signed() || Unsigned(target) != target {
		return "", false
	}
	signing := slices.DeleteFunc(t.covering(target), func(g *guard) bool { return g.keys == nil })
	if len(signing) != 1 || !slices.Equal(signing[0].route.SignedWith, v.signedBy.route.SignedWith) {
		return "", false
	}
	issued, directives := cutDirectives(target)
	return withParameters(signing[0].keys[0].signTarget(host, issued, v.expires), directives), true
}

// guard applies the address lists and signatures that cover a path, and notes in v what else does.
func (t *Table) guard(r *Request, path *readings, v *Verdict) {
	for i, g := range t.guards {
		if !g.covers(path) {
			continue
		}
		action := Pass
		if g.keys != nil {
			var signed signedTarget
			signed, action = g.verify(r, t.opts.Clock())
			if v.Target = signed.bare; action == Pass {
				v.signedBy, v.expires = g, signed.expires
			}
		}
		if (g.checksAddress() || g.limits()) && !v.client.IsValid() {
			v.client = parseClient(r.Client)
		}
		if g.checksAddress() && !g.admits(v.client) {
			action = Denied
		}
		if v.Action == Pass && (action != Pass || v.Route == "") {
			v.Action, v.Route = action, g.name
		}
		if g.limits() && v.limits == nil {
			v.limits = t.guards[i : i+1 : i+1] // The usual case allocates nothing.
		} else if g.limits() {
			v.limits = append(v.limits, g)
		}
	}
}

// Spend counts requests that Judge has let pass or redirected against their rate limits: all of them, or none if a
// limit is used up. It then changes the verdicts at fault, and reports false. A verdict is spent only once, however
// often it is given. now is a monotonic clock's.
func Spend(now time.Duration, verdicts ...*Verdict) bool {
	return !slices.ContainsFunc(verdicts, (*Verdict).Unspent) || spend(now, verdicts)
}

// Unspent reports whether a rate limit may yet refuse the request.
func (v *Verdict) Unspent() bool {
	return v.limits != nil && (v.Action == Pass || v.Action == Redirect)
}

func spend(now time.Duration, verdicts []*Verdict) bool {
	var limiter *Limiter // An edge has only one.
	charges := make([]charge, 0, usualCharges)
	for i, v := range verdicts {
		if v.Unspent() {
			for _, g := range v.limits {
				limiter, charges = g.limiter, append(charges, charge{key: g.limiter.key(g.limit, v.client), guard: g, verdict: i})
			}
		}
	}
	taken := limiter.take(charges, now)
	for _, c := range charges {
		if v := verdicts[c.verdict]; taken {
			v.limits = nil
		} else if wait := c.wait(now); wait > v.RetryAfter {
			v.Action, v.Route, v.RetryAfter = Limited, c.guard.name, wait
		}
	}
	return taken
}
