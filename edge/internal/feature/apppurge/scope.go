package apppurge

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/storage/purgefilter"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/urlpart"
)

// place is some hosts to purge on.
type place struct {
	// origin is one host with its port, if it has one. If it is empty, the other fields count.
	origin string
	// host is one of a site's names or wildcards, on any port. Of what a wildcard covers, except is other sites'.
	host    string
	except  []string
	pattern string
}

// places returns where a request purges. That is never a site that its sender may not purge.
func (r Request) places(sites *config.Matcher) ([]place, *Refusal) {
	allowed := slices.DeleteFunc(slices.Clone(sites.Sites()), func(site *config.Site) bool { return !r.mayPurge(site) })
	own, byFields := sites.Site(r.Host), r.selectsByFields()
	var asSent []place
	if r.namesNoSite(sites) {
		if !byFields && own != nil && r.mayPurge(own) && validHost(r.Host) {
			asSent = []place{{origin: r.Host}} // Visitors may use that address too, and a purge by URL finds every spelling.
		}
		own = nil
	}
	hosts := r.Header.Get("X-Host")
	switch {
	case len(allowed) == 0, own != nil && !r.mayPurge(own):
		return nil, r.forbidden()
	case byFields && !matchesAll(hosts):
		return r.placesByPattern(hosts, allowed, sites)
	case own == nil:
		return append(placesOf(allowed, sites, ""), asSent...), nil
	case byFields:
		return placesOf([]*config.Site{own}, sites, ""), nil
	case !validHost(r.Host):
		return nil, notUnderstood("Host is not a host name")
	}
	return []place{{origin: r.Host}}, nil
}

// namesNoSite reports whether Host is to be taken for the cache's own address, although a site that takes every host
// would have it. That is usual in a purge by fields. In one by URL, it must look like an address or a service's name.
func (r Request) namesNoSite(sites *config.Matcher) bool {
	name := urlpart.Hostname(r.Host)
	_, notAddress := netip.ParseAddr(strings.Trim(name, "[]"))
	return sites.NamedSite(r.Host) == nil && (r.selectsByFields() || notAddress == nil || !strings.Contains(name, "."))
}

func validHost(host string) bool { return host != "" && !strings.ContainsAny(host, "*/@?# ") }

func (r Request) placesByPattern(pattern string, allowed []*config.Site, sites *config.Matcher) ([]place, *Refusal) {
	names, listed := wholeLiterals(quoteDots(pattern))
	if !listed {
		return placesOf(allowed, sites, pattern), nil
	}
	var places []place
	for _, name := range names {
		switch site := sites.Site(name); {
		case site == nil || !validHost(name):
			return nil, notUnderstood("X-Host names a host that no site has")
		case !r.mayPurge(site):
			return nil, r.forbidden()
		}
		places = append(places, place{origin: strings.ToLower(name)})
	}
	return places, nil
}

// placesOf returns the places that make up some of the sites, narrowed by a pattern for the host.
func placesOf(chosen []*config.Site, sites *config.Matcher, pattern string) (places []place) {
	if len(chosen) > 1 && len(chosen) == len(sites.Sites()) {
		return []place{{host: "*", pattern: pattern}}
	}
	isChosen := map[*config.Site]bool{}
	for _, site := range chosen {
		isChosen[site] = true
	}
	for _, site := range chosen {
		for _, host := range site.Hosts {
			p := place{host: host, pattern: pattern}
			if strings.HasPrefix(host, "*") {
				p.except = takenFrom(host, sites, isChosen)
			}
			places = append(places, p)
		}
	}
	return places
}

// takenFrom returns the hosts within a wildcard that belong to sites not chosen.
func takenFrom(wildcard string, sites *config.Matcher, isChosen map[*config.Site]bool) (taken []string) {
	for _, site := range sites.Sites() {
		for _, host := range site.Hosts {
			if !isChosen[site] && purgefilter.CoversHost(wildcard, host) {
				taken = append(taken, host)
			}
		}
	}
	return taken
}
