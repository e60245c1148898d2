package routes

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/config"
)

// Explain says what the routes do with a target, a line for each thing. It shows no key and no header's value.
func (t *Table) Explain(target string) (lines []string) {
	if t.site.RedirectHTTPS {
		lines = append(lines, "cleartext requests are redirected to HTTPS")
	}
	for _, g := range t.covering(target) {
		for _, line := range g.explain() {
			lines = append(lines, g.name+": "+line)
		}
	}
	to := t.destinationOf(appendDecoded(nil, pathOf(target)), false)
	if to != t.home {
		lines = append(lines, to.name+": "+to.explain(t.Unsigned(target)))
	}
	return lines
}

func (g *guard) explain() (lines []string) {
	if len(g.route.Allow) > 0 {
		lines = append(lines, "allows only "+listNetworks(g.route.Allow))
	}
	if len(g.route.Deny) > 0 {
		lines = append(lines, "denies "+listNetworks(g.route.Deny))
	}
	if g.keys != nil {
		lines = append(lines, "needs a signed URL")
	}
	if g.limits() {
		lines = append(lines, fmt.Sprintf("limits a client to %s at each edge", g.route.RateLimit))
	}
	return lines
}

func listNetworks(list config.Networks) string {
	const shown = 8
	if list.IsAll() {
		return "all"
	}
	text := strings.Trim(fmt.Sprint(list[:min(len(list), shown)]), "[]")
	if len(list) > shown {
		text += fmt.Sprintf(" and %d more", len(list)-shown)
	}
	return text
}

func (d *Destination) explain(target string) string {
	if d.Site == nil {
		var v Verdict
		d.redirect(&Request{Method: http.MethodGet, Target: target}, &v)
		return fmt.Sprintf("redirects (%d) to %s", v.Status, v.Location)
	}
	asked, safe := d.OriginTarget(target)
	if !safe {
		return "refuses this path, which could lead out of the route"
	}
	text := fmt.Sprintf("asks %s for %s", strings.Trim(fmt.Sprint(d.Site.Origins), "[]"), asked)
	if len(d.Site.Origins) > 1 {
		text += ", by " + d.Site.Balance
	}
	if headers := d.Site.RequestHeaders; len(headers) > 0 {
		text += ", changing " + strings.Join(slices.Sorted(maps.Keys(headers)), ", ")
	}
	return text
}
