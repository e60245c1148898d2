package edge

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/origin"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/placement"
)

// settings is what a reload replaces. A request uses one of them from start to end.
type settings struct {
	sites          *config.Matcher
	origins        map[*config.Site]*origin.Pool
	trustedProxies []netip.Prefix
	stopProbing    context.CancelFunc
}

// Reload applies cfg's sites, rules and trusted proxies to the requests that begin from now on. Connections and
// the cache stay, and the access log is reopened. If it fails, nothing has changed.
func (e *Edge) Reload(cfg *config.Config) error {
	e.reloading.Lock()
	defer e.reloading.Unlock()
	next := &settings{sites: cfg.Matcher(), origins: make(map[*config.Site]*origin.Pool), trustedProxies: cfg.TrustedProxies}
	var pools []*origin.Pool
	for _, site := range next.sites.Sites() {
		pool, err := e.origins.NewPool(site)
		if err != nil {
			return err
		}
		next.origins[site], pools = pool, append(pools, pool)
	}
	if len(pools) == 0 {
		return errors.New("no origin: set origin, or list sites in the configuration file")
	}
	if err := e.reloadCertificates(cfg); err != nil {
		return err
	}

	var probing context.Context
	probing, next.stopProbing = context.WithCancel(e.life)
	if previous := e.settings.Swap(next); previous != nil {
		previous.stopProbing()
	}
	e.origins.Watch(probing, pools)
	e.description.settings.Store(cfg)
	if e.accessLog != nil {
		e.accessLog.Reopen()
	}
	return nil
}

// nameOf returns the name under which a URL is cached, after its site's key rules.
func (e *Edge) nameOf(url string) (string, error) {
	name, site := e.settings.Load().nameOf(url)
	if site == nil {
		return "", fmt.Errorf("no site is configured for the host of %q", url)
	}
	return name, nil
}

// nameOf also returns the URL's site, which is nil for a host that is not ours.
func (s *settings) nameOf(url string) (string, *config.Site) {
	name := placement.Name(url)
	slash := strings.IndexByte(name, '/')
	host, target := name[:slash], name[slash:]
	site := s.sites.Site(host)
	if site == nil {
		return name, nil
	}
	if _, keyed := applyRule(site, target); keyed != target {
		name = host + keyed
	}
	return name, site
}

// applyRule returns the rule for a request target, and the target as it is in the object's name.
func applyRule(site *config.Site, target string) (*config.Rule, string) {
	path, query, _ := strings.Cut(target, "?")
	rule := site.Rule(path)
	if !rule.RewritesQuery() {
		return rule, target
	}
	if query = rule.Query(query); query == "" {
		return rule, path
	}
	return rule, path + "?" + query
}
