package config

import (
	"net/netip"
	"time"
)

// Site is a group of host names with their origins and rules.
type Site struct {
	// Hosts are exact names, wildcards such as *.example.com, or * for all.
	Hosts   []string `key:"hosts"`
	Origins []Origin `key:"origins"`
	TLSCert string   `key:"tls_cert" check:"file"`
	TLSKey  string   `key:"tls_key" check:"file"`
	// Redirect sends every request to another host. Without a path, it keeps the request's.
	Redirect string `key:"redirect"`
	SiteOptions
	Routes []Route `key:"routes"`
	// Rules are tried in order, and the first that matches applies alone.
	Rules []Rule `key:"rules"`

	// A Matcher sets these: the rules for a path that matches none, and for one that could match several.
	plain, ambiguous *Rule
}

// SiteOptions can be set for one site, or at the top level for all.
type SiteOptions struct {
	OriginHost         string        `key:"origin_host" help:"Host header sent to the origin (default: the client's)"`
	OriginCA           string        `key:"origin_ca" check:"file" help:"PEM file of roots to trust for HTTPS origins (default: the system's)"`
	Balance            string        `key:"balance" default:"failover" oneof:"failover,least_requests,hash" help:"how requests are shared among origins"`
	ConnectTimeout     time.Duration `key:"connect_timeout" default:"5s" check:"positive" help:"time to connect to an origin"`
	OriginTimeout      time.Duration `key:"origin_timeout" default:"60s" check:"positive" help:"longest that an origin may stall before or within a response"`
	OriginRetries      int           `key:"origin_retries" default:"2" help:"further attempts at a failed idempotent request"`
	HealthPath         string        `key:"health_path" check:"path" help:"path to probe on each origin (default: judge by real requests)"`
	HealthInterval     time.Duration `key:"health_interval" default:"5s" check:"positive" help:"time between probes, and before a failed origin is tried again"`
	Compress           bool          `key:"compress" default:"true" help:"compress text with gzip, brotli or zstd"`
	ClientRevalidate   bool          `key:"client_revalidate" default:"true" help:"revalidate a fresh copy when a request says no-cache, max-age or min-fresh"`
	StaleIfUnreachable time.Duration `key:"stale_if_unreachable" default:"1h" help:"how long past its lifetime a copy stands in for an origin that gives no response"`
	EarlyHints         bool          `key:"early_hints" default:"true" help:"send 103 Early Hints for a page's critical objects"`
	Prefetch           bool          `key:"prefetch" default:"true" help:"let page pull fetch a page's evicted objects from the origin"`
	SteerAltSvc        bool          `key:"steer_alt_svc" help:"point Alt-Svc at the site's home edge"`
	RefreshBudget      float64       `key:"refresh_budget" default:"1" help:"origin seconds per second that the whole cluster may spend on refreshes"`
	// Shield is left out of the digest of sites when empty, so that an earlier release has the same one.
	Shield string `key:"shield" json:",omitempty" help:"region through which the others fetch (default: each asks the origin)"`

	Preset    string         `key:"preset" oneof:"wordpress,mediawiki,drupal,magento,symfony" help:"an application's rules, tried after all others"`
	PurgeFrom []netip.Prefix `key:"purge_from" help:"addresses or networks whose PURGE, BAN and PURGEKEYS requests become purges"`
	ESI       bool           `key:"esi" help:"assemble pages from their Edge Side Includes"`

	RedirectHTTPS bool   `key:"redirect_https" help:"redirect cleartext requests to HTTPS"`
	ErrorPage     string `key:"error_page" check:"file" help:"file to send when the origin gives no response"`
	// A site's headers are added to those of the top level.
	RequestHeaders RequestHeaders    `key:"request_headers"`
	SetHeaders     map[string]string `key:"set_headers"`
}

// AddSite appends a site that starts from c's site options. The pointer is
// good until the next call.
func (c *Config) AddSite(hosts []string, origins ...Origin) *Site {
	c.Sites = append(c.Sites, Site{Hosts: hosts, Origins: origins, SiteOptions: c.SiteOptions})
	return &c.Sites[len(c.Sites)-1]
}
