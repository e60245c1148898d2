package config

import (
	"maps"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/urlpart"
)

// Matcher finds a request's site. It and the sites it returns never change,
// so an edge swaps a whole Matcher on reload.
type Matcher struct {
	sites    []*Site
	exact    map[string]*Site
	wildcard map[string]*Site // by suffix, with its leading dot
	fallback *Site
	// longestSuffix keeps a host of many dots from costing a look-up for each.
	longestSuffix int
}

var noRule = NewRule()

// Matcher compiles c's sites, each with the top-level routes and rules after its own,
// and then its preset's rules. The origin setting becomes a last site with the host *.
func (c *Config) Matcher() *Matcher {
	m := &Matcher{exact: map[string]*Site{}, wildcard: map[string]*Site{}}
	for _, site := range c.Sites {
		m.add(site, c)
	}
	if len(c.Origin) > 0 {
		m.add(Site{Hosts: []string{"*"}, Origins: c.Origin, SiteOptions: c.SiteOptions}, c)
	}
	return m
}

func (m *Matcher) add(site Site, shared *Config) {
	site.Routes, site.Rules = slices.Concat(site.Routes, shared.Routes), slices.Concat(site.Rules, shared.Rules, presetRules(site.Preset))
	site.plain, site.ambiguous = new(noRule), &Rule{Bypass: true}
	// Every response has a rule, so the site's headers need no step of their own.
	site.plain.SetHeaders, site.ambiguous.SetHeaders = site.SetHeaders, site.SetHeaders
	for i := range site.Rules {
		rule, inherited := &site.Rules[i], maps.Clone(site.SetHeaders)
		maps.DeleteFunc(inherited, func(name, _ string) bool { return slices.Contains(rule.RemoveHeaders, name) })
		rule.SetHeaders = overlaid(inherited, rule.SetHeaders)
	}
	m.sites = append(m.sites, &site)
	for _, host := range site.Hosts {
		switch host = bareHost(host); {
		case host == "*":
			m.fallback = &site
		case strings.HasPrefix(host, "*."):
			m.wildcard[host[1:]] = &site
			m.longestSuffix = max(m.longestSuffix, len(host[1:]))
		default:
			m.exact[host] = &site
		}
	}
}

// Sites returns every site. The caller must not change them.
func (m *Matcher) Sites() []*Site { return m.sites }

// Site returns the site of a Host header, or nil if the host is unknown. An
// exact name beats the longest wildcard, which beats *. It does not allocate
// for a lower-case host.
func (m *Matcher) Site(host string) *Site {
	if site := m.NamedSite(host); site != nil {
		return site
	}
	return m.fallback
}

// NamedSite is Site, but nil for a host that only * or origin takes.
func (m *Matcher) NamedSite(host string) *Site {
	if len(m.exact)+len(m.wildcard) == 0 {
		return nil
	}
	host = bareHost(host)
	if site, ok := m.exact[host]; ok {
		return site
	}
	for i := max(len(host)-m.longestSuffix, 1); i < len(host); i++ {
		if host[i] != '.' {
			continue
		}
		if site, ok := m.wildcard[host[i:]]; ok {
			return site
		}
	}
	return nil
}

// bareHost drops the port, the root's dot and upper case.
func bareHost(host string) string { return strings.ToLower(urlpart.Hostname(host)) }

// Rule returns the first rule that matches a path as the client sent it,
// without its query; if none does, a rule that changes nothing. It does not
// allocate for a path without escapes or dot segments.
func (s *Site) Rule(escapedPath string) *Rule {
	if len(s.Rules) == 0 {
		return s.plain
	}
	decoded, err := url.PathUnescape(escapedPath)
	if err != nil {
		return s.ambiguous
	}
	rule := s.firstRule(decoded)
	// Origins disagree on what /static/../account means. Where that decides
	// the rule, caching under either could store the wrong thing.
	if strings.Contains(decoded, "/.") || strings.Contains(decoded, "//") {
		if s.firstRule(cleanPath(decoded)) != rule {
			return s.ambiguous
		}
	}
	return rule
}

func (s *Site) firstRule(path string) *Rule {
	for i := range s.Rules {
		if rule := &s.Rules[i]; len(rule.Path) == 0 || matchAny(rule.Path, path) {
			return rule
		}
	}
	return s.plain
}

func cleanPath(p string) string {
	cleaned := path.Clean(p)
	if cleaned != "/" && (strings.HasSuffix(p, "/") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")) {
		return cleaned + "/"
	}
	return cleaned
}
