package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The values of SiteOptions.Balance.
const (
	BalanceFailover      = "failover"
	BalanceLeastRequests = "least_requests"
	BalanceHash          = "hash"
)

// Route says what happens to the requests for some paths before the cache sees
// them. The guards of every route that matches apply, and the destination of
// the first that has one.
type Route struct {
	// Path holds the patterns that select requests. None selects all.
	Path []string `key:"path" check:"pattern"`

	// These are the guards.
	Allow     Networks `key:"allow"`
	Deny      Networks `key:"deny"`
	RateLimit Rate     `key:"rate_limit"`
	// SignedWith names the files of the keys. The first signs, and any verifies.
	SignedWith []string `key:"signed_with" check:"file"`

	// Redirect and Rewrite are templates: each * takes what the next * of the
	// path's pattern matched.
	Redirect       string `key:"redirect"`
	RedirectStatus int    `key:"redirect_status"`
	Rewrite        string `key:"rewrite" check:"path"`

	// These replace the site's, unless they are zero.
	Origins        []Origin       `key:"origins"`
	Balance        string         `key:"balance" oneof:"failover,least_requests,hash"`
	OriginHost     string         `key:"origin_host"`
	OriginCA       string         `key:"origin_ca" check:"file"`
	OriginTimeout  time.Duration  `key:"origin_timeout" check:"positive"`
	HealthPath     string         `key:"health_path" check:"path"`
	RequestHeaders RequestHeaders `key:"request_headers"`
}

// Guards reports whether the route can refuse a request.
func (r *Route) Guards() bool {
	return len(r.Allow)+len(r.Deny)+len(r.SignedWith) > 0 || r.RateLimit.Count > 0
}

// Directs reports whether the route is a destination.
func (r *Route) Directs() bool { return r.Redirect != "" || r.Rewrite != "" || r.ChangesOrigins() }

// ChangesOrigins reports whether the route's requests go to other origins than
// the site's, or in another way.
func (r *Route) ChangesOrigins() bool {
	return len(r.Origins)+len(r.RequestHeaders) > 0 || r.OriginTimeout > 0 || r.Balance+r.OriginHost+r.OriginCA+r.HealthPath != ""
}

// MatchesAll reports whether the route is for every path.
func (r *Route) MatchesAll() bool { return matchesAll(r.Path) }

// Through returns the site as it reaches the origins of one of its routes.
func (s *Site) Through(r *Route) *Site {
	through := *s
	if len(r.Origins) > 0 {
		// The site's name and probe would be wrong for other servers.
		through.Origins, through.OriginHost, through.HealthPath = r.Origins, "", ""
	}
	through.Balance = cmp.Or(r.Balance, s.Balance)
	through.OriginHost = cmp.Or(r.OriginHost, through.OriginHost)
	through.OriginCA = cmp.Or(r.OriginCA, s.OriginCA)
	through.OriginTimeout = cmp.Or(r.OriginTimeout, s.OriginTimeout)
	through.HealthPath = cmp.Or(r.HealthPath, through.HealthPath)
	through.RequestHeaders = overlaid(s.RequestHeaders, r.RequestHeaders)
	return &through
}

// Networks is a list of client addresses, in which "all" stands for every one.
type Networks []netip.Prefix

var allNetworks = Networks{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

func (n *Networks) add(text string) error {
	if strings.EqualFold(text, "all") {
		*n = append(*n, allNetworks...)
		return nil
	}
	network, err := parseNetwork(text)
	if err != nil {
		return fmt.Errorf("%w, nor the word all", err)
	}
	*n = append(*n, network)
	return nil
}

// IsAll reports whether the list was written with "all".
func (n Networks) IsAll() bool {
	return slices.Contains(n, allNetworks[0]) && slices.Contains(n, allNetworks[1])
}

// Rate is a number of requests in a period. The zero Rate is no limit.
type Rate struct {
	Count int
	Per   time.Duration
}

// parseRate reads 5/m, 100/10s or nginx's 10r/s.
func parseRate(text string) (Rate, error) {
	number, period, _ := strings.Cut(text, "/")
	count, countErr := parseCount(strings.TrimSuffix(strings.TrimSpace(number), "r"))
	if period = strings.TrimSpace(period); period != "" && period[0] > '9' {
		period = "1" + period
	}
	per, periodErr := ParseDuration(period)
	if countErr != nil || periodErr != nil || count == 0 || per < time.Duration(count) || per > 366*day {
		return Rate{}, fmt.Errorf("%q is not a rate such as 5/m, 100/s or 20/10m, over a year at most", text)
	}
	return Rate{count, per}, nil
}

func (r Rate) String() string {
	units := map[time.Duration]string{time.Second: "s", time.Minute: "m", time.Hour: "h", day: "d"}
	return strconv.Itoa(r.Count) + "/" + cmp.Or(units[r.Per], r.Per.String())
}

var redirectStatuses = []int{301, 302, 303, 307, 308}

func (r *Route) validate() error {
	for _, pattern := range r.Path {
		if pattern == "" || strings.Contains(pattern, "?") {
			return fmt.Errorf("path: %q is not a pattern of a path without its query", pattern)
		}
		if strings.Contains(pattern, "//") || strings.Contains(pattern+"/", "/./") || strings.Contains(pattern+"/", "/../") {
			return fmt.Errorf("path: %q would never match, since routes see a path with // and .. resolved", pattern)
		}
	}
	switch {
	case !r.Guards() && !r.Directs():
		return errors.New("this route does nothing: give it origins, rewrite, redirect, allow, deny, rate_limit or signed_with")
	case len(r.Allow) > 0 && r.Deny.IsAll():
		return errors.New("deny: all would refuse the allowed too; allow alone refuses everyone else")
	case r.Redirect != "" && (r.Rewrite != "" || r.ChangesOrigins()):
		return errors.New("a route with redirect asks no origin, so it cannot have rewrite, origins or their settings")
	case r.RedirectStatus != 0 && r.Redirect == "":
		return errors.New("redirect_status: needs redirect")
	case r.RedirectStatus != 0 && !slices.Contains(redirectStatuses, r.RedirectStatus):
		return errors.New("redirect_status: must be 301, 302, 303, 307 or 308")
	case strings.Contains(r.Rewrite, "#"):
		return errors.New("rewrite: an origin is never sent a #")
	case strings.HasPrefix(r.Redirect, "/") && r.redirectsToItself():
		return fmt.Errorf("redirect: %s matches this route's own path, so it would never end", r.Redirect)
	}
	for key, template := range map[string]string{"redirect": r.Redirect, "rewrite": r.Rewrite} {
		if err := checkTemplate(template, r.Path); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	return nil
}

func (r *Route) redirectsToItself() bool {
	path, _, _ := strings.Cut(r.Redirect, "?")
	return len(r.Path) == 0 || matchAny(r.Path, path)
}

// checkTemplate makes sure that nothing a client sends can become part of a host.
func checkTemplate(template string, patterns []string) error {
	if template == "" {
		return nil
	}
	u, err := url.Parse(template)
	switch {
	case err != nil, u.User != nil, strings.Contains(template, `\`),
		u.Scheme == "" && (template[0] != '/' || strings.HasPrefix(template, "//")),
		u.Scheme != "" && (u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == ""):
		return fmt.Errorf("%q is neither a path such as /new/* nor a URL such as https://example.com/*", template)
	case strings.Contains(u.Host, "*"):
		return fmt.Errorf("%q has a * in its host; put a / before it", template)
	case nginxVariable.MatchString(template):
		return fmt.Errorf("%q has a variable, and there are none: * takes what the path's * matched, and the query is kept", template)
	}
	if len(patterns) == 0 {
		patterns = []string{"/*"}
	}
	for _, pattern := range patterns {
		if strings.Count(template, "*") > strings.Count(pattern, "*") {
			return fmt.Errorf("%q has more * than the path %s", template, pattern)
		}
	}
	return nil
}

// validateRedirect checks a whole site's redirect, and spells it as a route's.
func (s *Site) validateRedirect() *fault {
	if s.Redirect == "" {
		return nil
	}
	if s.Redirect[0] != '/' && !strings.Contains(s.Redirect, "://") {
		s.Redirect = "https://" + s.Redirect
	}
	if err := checkTemplate(s.Redirect, nil); err != nil {
		return faultf("redirect", "%w", err)
	}
	u, _ := url.Parse(s.Redirect)
	if u.Host == "" || slices.Contains(s.Hosts, bareHost(u.Host)) && u.Port() == "" {
		return faultf("redirect", "must name a host that is not this site's own; for HTTPS, there is redirect_https")
	}
	return nil
}
