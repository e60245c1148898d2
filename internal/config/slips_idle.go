package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// starSlips finds patterns in the settings that take whole names only.
func starSlips(s setting) (slips []string) {
	var names []string
	switch value := s.value.Interface().(type) {
	case []string:
		if slices.Contains([]string{"remove_headers", "bypass_headers", "key_cookies", "dependent_urls", "dependent_tags", "admin_hosts"}, s.key) {
			names = value
		}
	case map[string]string:
		names = slices.Sorted(maps.Keys(value))
	case RequestHeaders:
		names = slices.Sorted(maps.Keys(value))
	}
	for _, name := range names {
		if strings.Contains(name, "*") {
			slips = append(slips, fmt.Sprintf("%q is taken as it is written, since * is not special here; list each one in full", name))
		}
	}
	return slips
}

// idleSettings finds settings that the others leave without effect.
func (r *review) idleSettings(cfg *Config, siteNodes []*yaml.Node) {
	if cfg.ACME && !slices.ContainsFunc(cfg.Sites, func(s Site) bool { return !slices.Equal(s.Hosts, []string{"*"}) }) {
		r.atKey("acme", "there is no name to certify, since origin and * stand for any; list the hosts under sites")
	}
	if cfg.SteerAltSvc && !cfg.HTTP3 {
		r.atKey("steer_alt_svc", "browsers follow Alt-Svc to another host for HTTP/3 only, and http3 is off")
	}
	if key := keyAt(r.file.top, "disk"); key != nil && cfg.Disk > 0 && cfg.DataDir == "" {
		r.addf(key, "disk: this is the size of the cache in data_dir, and there is no data_dir")
	}
	if len(cfg.Disks) > 0 && cfg.DataDir == "" && len(cfg.Join)+len(cfg.Etcd) == 0 {
		r.atKey("disks", "without data_dir, the coordinator forgets its purge log at a restart, and the disks are then emptied")
	}
	anyTLS := slices.ContainsFunc(cfg.Origin, Origin.TLS) || routesUseTLS(cfg.Routes) || slices.ContainsFunc(cfg.Sites, func(s Site) bool { return usesTLS(&s) })
	if key := keyAt(r.file.top, "origin_ca"); key != nil && cfg.OriginCA != "" && !anyTLS {
		r.addf(key, "origin_ca: no origin is https:// or h2://, so nothing is verified or encrypted")
	}
	for i := range min(len(cfg.Sites), len(siteNodes)) {
		site, written := &cfg.Sites[i], r.pairs(siteNodes[i])
		for _, host := range site.Hosts {
			if cfg.ACME && site.TLSCert+cfg.TLSCert == "" && host != "*" && !isCertifiable(host) {
				r.addf(keyAt(written, "hosts"), "hosts: ACME cannot certify %q, which is a wildcard or an internal name; give its site a tls_cert", host)
			}
		}
		if key := keyAt(written, "origin_ca"); key != nil && site.OriginCA != "" && !usesTLS(site) && !routesUseTLS(cfg.Routes) {
			r.addf(key, "origin_ca: no origin of this site is https:// or h2://, so nothing is verified or encrypted")
		}
		if key := keyAt(written, "steer_alt_svc"); key != nil && site.SteerAltSvc && !cfg.HTTP3 {
			r.addf(key, "steer_alt_svc: browsers follow Alt-Svc to another host for HTTP/3 only, and http3 is off")
		}
	}
}

func usesTLS(site *Site) bool {
	return slices.ContainsFunc(site.Origins, Origin.TLS) || routesUseTLS(site.Routes)
}

func routesUseTLS(routes []Route) bool {
	return slices.ContainsFunc(routes, func(route Route) bool { return slices.ContainsFunc(route.Origins, Origin.TLS) })
}

// isCertifiable is false for the hosts that an edge asks no authority about.
func isCertifiable(host string) bool {
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return addr.IsGlobalUnicast() && !addr.IsPrivate()
	}
	return !strings.HasPrefix(host, "*") && !slices.ContainsFunc([]string{".localhost", ".local", ".internal", ".home.arpa"}, func(suffix string) bool {
		return strings.HasSuffix("."+host, suffix)
	})
}
