package routes

import (
	"bytes"
	"cmp"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/idna"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/urlpart"
)

const acmePath = "/.well-known/acme-challenge/"

// Destination is where the requests for some paths go.
type Destination struct {
	// Site has the origins, and how to ask them. It is the table's own site unless the route changes those, and
	// nil for a redirect.
	Site *config.Site

	route    *config.Route
	name     string
	patterns []pattern
	// template is the redirect or the rewrite.
	template template
	// confined is set if a path must not lead out of the part of the origin that it is meant for.
	confined bool
	// takesChallenges is false for a redirect that was not written for ACME's challenges.
	takesChallenges bool
}

func newDestination(site *config.Site, route *config.Route) *Destination {
	d := &Destination{route: route, name: nameOf(route), template: newTemplate(route.Redirect + route.Rewrite)}
	for _, text := range route.Path {
		d.patterns = append(d.patterns, newPattern(text))
		d.takesChallenges = d.takesChallenges || strings.HasPrefix(text, acmePath)
	}
	if d.patterns == nil {
		d.patterns = []pattern{newPattern("/*")}
	}
	if route.Redirect != "" {
		return d
	}
	if d.Site, d.takesChallenges = site, true; route.ChangesOrigins() {
		d.Site = site.Through(route)
	}
	d.confined = route.Rewrite != "" || len(route.Origins) > 0 ||
		slices.ContainsFunc(d.Site.Origins, func(o config.Origin) bool { return o.Prefix != "" })
	return d
}

// siteRedirect returns the route that a whole site's redirect stands for.
func siteRedirect(to string) *config.Route {
	if u, err := url.Parse(to); err == nil && strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment == "" {
		to = strings.TrimRight(to, "/") + "/*"
	}
	return &config.Route{Redirect: to}
}

func isChallenge(decoded []byte) bool {
	token, is := bytes.CutPrefix(decoded, []byte(acmePath))
	return is && len(token) > 0 && !bytes.ContainsAny(token, "/.%\\;")
}

func (d *Destination) takes(resolved []byte) bool {
	for _, p := range d.patterns {
		if p.match(resolved, nil) {
			return d.takesChallenges || !isChallenge(resolved)
		}
	}
	return false
}

// OriginTarget returns the target to ask the origin for. It is false if that could lead elsewhere than the route does.
func (d *Destination) OriginTarget(target string) (string, bool) {
	if !d.confined || target == "*" {
		return target, true
	}
	path, query := pathOf(target), target[len(pathOf(target)):]
	if d.route.Rewrite != "" {
		target = d.template.fill(d.stars(path), query)
	} else if resolved, dotted := resolve(appendDecoded(nil, path)); dotted {
		target = escape(string(resolved), safeInPath) + query
	}
	return target, !mayClimb(appendDecoded(nil, pathOf(target)))
}

// stars returns what the stars of the first matching pattern stand for: as the client spelt it, unless the path
// had to be resolved.
func (d *Destination) stars(path string) (texts []string) {
	decoded := appendDecoded(nil, path)
	resolved, dotted := resolve(decoded)
	for _, p := range d.patterns {
		var spans, asSent []span
		if !p.match(resolved, &spans) {
			continue
		}
		if !dotted && p.match(decoded, &asSent) {
			for _, s := range asSent {
				texts = append(texts, path[writtenLength(path, s.from):writtenLength(path, s.to)])
			}
			return texts
		}
		for _, s := range spans {
			texts = append(texts, escape(string(resolved[s.from:s.to]), safeInPath))
		}
		break
	}
	return texts
}

// writtenLength is how much of a path its first n decoded bytes take.
func writtenLength(path string, n int) (length int) {
	for range n {
		_, size := decodeOne(path[length:])
		length += size
	}
	return length
}

// Moved returns the folders that a rewrite maps to each other, if it is as simple as that, for the way back.
func (d *Destination) Moved() (public, private string, ok bool) {
	if len(d.route.Path) != 1 {
		return "", "", false
	}
	public, fromFolder := strings.CutSuffix(d.route.Path[0], "/*")
	private, toFolder := strings.CutSuffix(d.route.Rewrite, "/*")
	return escape(public, safeAsSent), escape(private, safeAsSent), fromFolder && toFolder && !strings.ContainsAny(public+private, "*?")
}

func (d *Destination) redirect(r *Request, v *Verdict) {
	path := pathOf(r.Target)
	v.Action, v.Status = Redirect, cmp.Or(d.route.RedirectStatus, permanently(r.Method))
	v.Location = escape(d.template.fill(d.stars(path), r.Target[len(path):]), safeAsSent)
	if d.template.fragment != "" {
		v.Location += "#" + d.template.fragment
	}
}

// permanently returns the status that keeps the method: after a 301, clients repeat a POST as a GET.
func permanently(method string) int {
	if method == http.MethodGet || method == http.MethodHead {
		return http.StatusMovedPermanently
	}
	return http.StatusPermanentRedirect
}

func (t *Table) redirectToHTTPS(r *Request, v *Verdict) {
	host := urlpart.Hostname(r.Host)
	if !isHostname(host) {
		v.Action = Malformed
		return
	}
	// A client that named no port came by the standard one, whichever this edge listens on.
	if port := t.opts.HTTPSPort(); strings.Contains(r.Host[len(host):], ":") && port != "" && port != "443" {
		host += ":" + port
	}
	v.Action, v.Status, v.Location = Redirect, permanently(r.Method), "https://"+host+escape(r.Target, safeAsSent)
}

func isHostname(host string) bool {
	if literal, bracketed := strings.CutPrefix(host, "["); bracketed {
		addr, err := netip.ParseAddr(strings.TrimSuffix(literal, "]"))
		return err == nil && addr.Zone() == ""
	}
	return host != "" && strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
}

// template is a redirect or rewrite, cut at its stars.
type template struct {
	site        string // scheme and host, if it has them
	path, query []string
	fragment    string
}

func newTemplate(text string) (t template) {
	text, fragment, _ := strings.Cut(text, "#")
	if scheme, rest, absolute := strings.Cut(text, "://"); absolute && text[0] != '/' {
		end := strings.IndexAny(rest+"/", "/?")
		host, _ := idna.Punycode.ToASCII(rest[:end])
		t.site, text = scheme+"://"+host, rest[end:]
	}
	path, query, _ := strings.Cut(escape(text, safeAsSent), "?")
	t.path, t.query, t.fragment = strings.Split(path, "*"), strings.Split(query, "*"), escape(fragment, safeAsSent)
	return t
}

// fill puts in the stars' texts, and adds a client's query, which starts with its "?".
func (t *template) fill(stars []string, clientQuery string) string {
	join := func(literals []string, spell func(string) string) string {
		text := literals[0]
		for _, literal := range literals[1:] {
			if len(stars) > 0 {
				text, stars = text+spell(stars[0]), stars[1:]
			}
			text += literal
		}
		return text
	}
	// With two slashes, what the client sent would be a host.
	path := "/" + strings.TrimLeft(join(t.path, func(star string) string { return star }), "/")
	query := join(t.query, func(star string) string { return escape(string(appendDecoded(nil, star)), safeInValue) })
	if query == "" {
		return t.site + path + clientQuery
	} else if len(clientQuery) > 1 {
		query += "&" + clientQuery[1:]
	}
	return t.site + path + "?" + query
}
