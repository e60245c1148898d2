package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/textproto"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/idna"
)

// fault is a mistake that shows only with all settings known.
type fault struct {
	key  string
	site int // counted from 1, or 0 at the top level
	err  error
}

func (f *fault) Error() string { return f.key + ": " + f.err.Error() }
func (f *fault) Unwrap() error { return f.err }

func faultf(key, format string, args ...any) *fault {
	return &fault{key: key, err: fmt.Errorf(format, args...)}
}

const minMemory = MiB

// validate checks settings against each other, and normalises host names.
func (c *Config) validate(role Role) error {
	switch {
	case role.Edge && len(c.Origin) == 0 && len(c.Sites) == 0:
		return errors.New("nothing to serve: give --origin URL, or a --config file with sites")
	case role.Edge && c.Listen == "" && c.TLSListen == "":
		return faultf("listen", "an edge needs listen or tls_listen")
	case role.Cluster && c.Gossip == "":
		return faultf("gossip", "a cluster node needs an address")
	case c.Secret != "" && c.SecretFile != "":
		return faultf("secret_file", "secret is set too; keep one")
	case c.AcceptSecret != "" && c.AcceptSecretFile != "":
		return faultf("accept_secret_file", "accept_secret is set too; keep one")
	case c.AdminToken != "" && c.AdminTokenFile != "":
		return faultf("admin_token_file", "admin_token is set too; keep one")
	case c.Memory < minMemory:
		return faultf("memory", "%s is less than the minimum of %s; a size without a unit is in bytes", c.Memory, minMemory)
	case c.CoordinatorMemory < minMemory:
		return faultf("coordinator_memory", "%s is less than the minimum of %s; a size without a unit is in bytes", c.CoordinatorMemory, minMemory)
	case len(c.GTSFDWeights) != 3 || slices.Max(c.GTSFDWeights) == 0:
		return faultf("gtsfd_weights", "needs three weights, not all 0, such as 5,1,1")
	case c.GenerationSplit == 0:
		return faultf("generation_split", "must be more than 0; without an old generation, the policy is lru")
	case c.GenerationHistory == 0 || c.GenerationHistory > 16:
		return faultf("generation_history", "must be more than 0 and at most 16; without a history, the policy is gp2")
	case c.LoadBound != 0 && c.LoadBound <= 1:
		return faultf("load_bound", "must be more than 1, such as 1.15")
	case c.repeatedDevice() != "":
		return faultf("disks", "%s is listed twice, or is data_dir", c.repeatedDevice())
	case c.FrontTier > c.Memory/4:
		return faultf("front_tier", "must be at most a quarter of memory, which is %s", c.Memory)
	case c.AutoscaleMin > c.AutoscaleMax:
		return faultf("autoscale_min", "is more than autoscale_max, which is %d", c.AutoscaleMax)
	case role.Edge && c.ProxyProtocol && len(c.TrustedProxies) == 0:
		return faultf("proxy_protocol", "needs trusted_proxies, since only they may say who the client is")
	case role.Edge && c.ACME && c.TLSListen == "":
		return faultf("acme", "needs tls_listen")
	case role.Edge && c.ACME && c.DataDir == "":
		return faultf("acme", "needs data_dir, or each restart would order new certificates")
	case c.EtcdCA+c.EtcdCert != "" && slices.ContainsFunc(c.Etcd, func(url string) bool { return strings.HasPrefix(url, "http://") }):
		return faultf("etcd", "etcd_ca and etcd_cert need https:// endpoints")
	}
	if f := cmp.Or(checkKeyPair("tls", c.TLSCert, c.TLSKey), checkKeyPair("etcd", c.EtcdCert, c.EtcdKey)); f != nil {
		return f
	}
	if f := c.validateWorld(); f != nil {
		return f
	}
	claimed := map[string]bool{"*": len(c.Origin) > 0}
	for i := range c.Sites {
		if f := cmp.Or(c.Sites[i].validate(claimed), c.checkListed("shield", c.Sites[i].Shield), checkPresetReached(c.Sites[i].Preset, c.Sites[i].Rules, c.Rules)); f != nil {
			f.site = i + 1
			return f
		}
	}
	if f := checkPresetReached(c.Preset, c.Rules); f != nil && len(c.Origin) > 0 {
		return f
	}
	return nil
}

func checkKeyPair(prefix, cert, key string) *fault {
	switch {
	case cert != "" && key == "":
		return faultf(prefix+"_cert", "needs %s_key", prefix)
	case cert == "" && key != "":
		return faultf(prefix+"_key", "needs %s_cert", prefix)
	}
	return nil
}

func (s *Site) validate(claimed map[string]bool) *fault {
	if len(s.Hosts) == 0 {
		return faultf("hosts", "a site needs at least one")
	}
	if len(s.Origins) == 0 && s.Redirect == "" {
		return faultf("origins", "a site needs at least one, or a redirect")
	}
	for i, written := range s.Hosts {
		host, err := normalHost(written)
		switch {
		case err != nil:
			return faultf("hosts", "%w", err)
		case claimed[host] && host == "*":
			return faultf("hosts", "* is already taken, by another site or by origin")
		case claimed[host]:
			return faultf("hosts", "%s is listed twice", host)
		}
		s.Hosts[i], claimed[host] = host, true
	}
	return cmp.Or(s.validateRedirect(), checkKeyPair("tls", s.TLSCert, s.TLSKey))
}

var hostSyntax = regexp.MustCompile(`^(\*|(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*)$`)

// normalHost returns a host as a browser would send it.
func normalHost(written string) (string, error) {
	host := strings.ToLower(strings.TrimSuffix(written, "."))
	if addr, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil && addr.Is6() {
		return "[" + addr.String() + "]", nil
	}
	host, err := idna.Punycode.ToASCII(host)
	if err != nil || !hostSyntax.MatchString(host) {
		return "", fmt.Errorf("%q is not a name such as www.example.com or *.example.com, with no scheme or port", written)
	}
	return host, nil
}

func matchesAll(patterns []string) bool {
	return len(patterns) == 0 || slices.Contains(patterns, "*") || slices.Contains(patterns, "/*")
}

func (r *Rule) validate() error {
	for i, name := range r.BypassHeaders {
		r.BypassHeaders[i] = textproto.CanonicalMIMEHeaderKey(name)
	}
	for i, name := range r.RemoveHeaders {
		r.RemoveHeaders[i] = textproto.CanonicalMIMEHeaderKey(name)
		if slices.Contains(framingHeaders, r.RemoveHeaders[i]) {
			return fmt.Errorf("remove_headers: %s frames the response and cannot be changed", name)
		}
	}
	for _, pattern := range r.Path {
		if strings.Contains(pattern, "?") {
			return fmt.Errorf("path: %q has a ?, but rules match the path without its query", pattern)
		}
	}
	for _, target := range r.DependentURLs {
		if !strings.HasPrefix(target, "/") && !strings.HasPrefix(target, "http://") && !strings.HasPrefix(target, "https://") {
			return fmt.Errorf("dependent_urls: %q is neither a path nor a URL", target)
		}
	}
	switch {
	case r.Bypass && (r.TTL > 0 || r.DefaultTTL > 0 || len(r.StatusTTL) > 0 || r.Refresh != ""):
		return errors.New("a rule with bypass stores nothing, so it cannot have a ttl or refresh")
	case slices.ContainsFunc(r.BypassCookieValues, func(pattern string) bool { return strings.Index(pattern, "=") < 1 }):
		return errors.New("bypass_cookie_values takes a name and a value, such as mode=edit")
	case r.Table == "" && (r.TableCollation != "" || len(r.PublicCredentials) > 0):
		return errors.New("table_collation and public_credentials apply only to a rule with table")
	case r.TableKeyFile != "" && (r.Table == "" || len(r.Path) == 0 || slices.ContainsFunc(r.Path, inOpenFolder)):
		return errors.New("table_key_file needs a rule with table, and paths that spell out the API's folder, such as /rest/v1/*")
	case r.Table != "" && (r.Bypass || r.Refresh != "" || r.SortQuery || len(r.KeyQuery)+len(r.IgnoreQuery) > 0):
		return errors.New("a rule with table answers whole queries on demand, so it cannot have bypass, refresh, key_query, ignore_query or sort_query")
	case r.Refresh == RefreshDecay && (r.DecayRate == 0 || r.DecayThreshold == 1):
		return errors.New("refresh: decay needs a decay_rate above 0 and a decay_threshold below 100%")
	}
	return nil
}

// readFiles loads the role's secrets and tries its certificates, so that a bad
// one is refused before anything starts or is swapped.
func (c *Config) readFiles(role Role) (err error) {
	usesSecret := role.Cluster || len(c.Regions) > 0
	if c.SecretFile != "" && usesSecret {
		if c.Secret, err = ReadSecret(c.SecretFile); err != nil {
			return faultf("secret_file", "%w", err)
		}
	}
	if c.AcceptSecretFile != "" && usesSecret {
		if c.AcceptSecret, err = ReadSecret(c.AcceptSecretFile); err != nil {
			return faultf("accept_secret_file", "%w", err)
		}
	}
	if c.AdminTokenFile != "" {
		if c.AdminToken, err = ReadSecret(c.AdminTokenFile); err != nil {
			return faultf("admin_token_file", "%w", err)
		}
	}
	if c.GeoIP != "" && (role == checker || role.Coordinator && c.DNSListen != "" || role.Edge && c.EdgeDNSListen != "") {
		if _, err := ReadGeoIP(c.GeoIP); err != nil {
			return faultf("geoip", "%w", err)
		}
	}
	if !role.Edge {
		if _, err := c.EtcdTLS(); err != nil {
			return err
		}
	}
	if role.Coordinator && !role.Edge {
		return nil // its machine need not have the sites' keys
	}
	if _, _, err := ReadRoots(c.ACMECA); err != nil {
		return faultf("acme_ca", "%w", err)
	}
	if f := cmp.Or(tryCertificates(c.TLSCert, c.TLSKey, c.OriginCA), tryRouteFiles(&c.SiteOptions, c.Routes), tryTableKeys(c.Rules)); f != nil {
		return f
	}
	for i, site := range c.Sites {
		if f := cmp.Or(tryCertificates(site.TLSCert, site.TLSKey, site.OriginCA), tryRouteFiles(&site.SiteOptions, site.Routes), tryTableKeys(site.Rules)); f != nil {
			f.site = i + 1
			return f
		}
	}
	return nil
}

func tryCertificates(cert, key, originCA string) *fault {
	if cert != "" {
		if _, err := ReadKeyPair(cert, key); err != nil {
			return faultf("tls_cert", "%w", err)
		}
	}
	if _, _, err := ReadRoots(originCA); err != nil {
		return faultf("origin_ca", "%w", err)
	}
	return nil
}
