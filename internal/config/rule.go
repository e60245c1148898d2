package config

import (
	"net/url"
	"slices"
	"strings"
	"time"
)

// The values of Rule.Refresh.
const (
	// RefreshExpiry is type A content: whole until it expires, then worthless.
	RefreshExpiry = "expiry"
	// RefreshDecay is type B content, which loses quality at a steady rate.
	RefreshDecay = "decay"
)

// Rule changes how the requests for some paths are cached. In every pattern,
// * stands for any run of characters, slashes included. Start from NewRule.
type Rule struct {
	// Path holds the patterns that select requests. None selects all.
	Path []string `key:"path" check:"pattern"`

	// Bypass sends requests to the origin and stores nothing.
	Bypass bool `key:"bypass"`
	// BypassCookies does the same for requests with a cookie of such a name.
	BypassCookies []string `key:"bypass_cookies"`
	// BypassCookiesExcept takes names out of BypassCookies.
	BypassCookiesExcept []string `key:"bypass_cookies_except"`
	// BypassCookieValues bypasses for requests with such a cookie, as name=value.
	BypassCookieValues []string `key:"bypass_cookie_values"`
	// BypassQuery bypasses for requests with a query parameter of such a name.
	BypassQuery []string `key:"bypass_query"`
	// BypassHeaders bypasses for requests with one of these fields. Names are canonical.
	BypassHeaders []string `key:"bypass_headers" check:"token"`

	// TTL replaces the origin's freshness lifetime, unless 0. It never makes
	// a private response shared.
	TTL time.Duration `key:"ttl"`
	// DefaultTTL is the lifetime of responses that state none, unless 0.
	DefaultTTL time.Duration `key:"default_ttl"`
	// StatusTTL replaces the lifetime of responses by their status, whatever TTL and DefaultTTL say.
	StatusTTL StatusTTL `key:"status_ttl"`
	// BrowserTTL, unless nil, is the lifetime that clients are told of a stored response.
	BrowserTTL *time.Duration `key:"browser_ttl"`
	// The stale windows apply to responses that state none, unless 0.
	StaleWhileRevalidate time.Duration `key:"stale_while_revalidate"`
	StaleIfError         time.Duration `key:"stale_if_error"`

	// KeyQuery lists the only query parameters in an object's name, if any.
	KeyQuery []string `key:"key_query"`
	// IgnoreQuery lists query parameters left out of the name.
	IgnoreQuery []string `key:"ignore_query"`
	SortQuery   bool     `key:"sort_query"`
	// KeyCookies names the cookies whose values tell stored responses apart.
	KeyCookies []string `key:"key_cookies" check:"token"`
	// StripCookies keeps all other cookies from the origin, and drops its Set-Cookie.
	StripCookies bool `key:"strip_cookies"`
	// IgnoreCookies keeps other cookies of such a name from the origin, which may still set any.
	IgnoreCookies []string `key:"ignore_cookies"`
	// WithholdSetCookie lets a response be shared without the cookies that it sets, unless they change a key cookie.
	WithholdSetCookie bool `key:"withhold_set_cookie"`

	// SetHeaders and RemoveHeaders change responses. Names are canonical.
	SetHeaders    map[string]string `key:"set_headers"`
	RemoveHeaders []string          `key:"remove_headers" check:"token"`

	// Refresh is RefreshExpiry, RefreshDecay, or empty to refresh on demand.
	Refresh string `key:"refresh" oneof:"expiry,decay"`
	// DecayRate is the share of its quality that a copy loses each second.
	DecayRate float64 `key:"decay_rate" default:"0.5%" check:"share"`
	// DecayThreshold is the quality at which a copy is due.
	DecayThreshold float64 `key:"decay_threshold" default:"50%" check:"share"`

	// UpdateOnWrite updates a copy after a write, with UpdateProbability,
	// instead of discarding it.
	UpdateOnWrite     bool    `key:"update_on_write"`
	UpdateProbability float64 `key:"update_probability" default:"0.5" check:"share"`
	// DependentURLs (paths on the same host, or whole URLs) and DependentTags
	// are treated like the written URL.
	DependentURLs []string `key:"dependent_urls"`
	DependentTags []string `key:"dependent_tags"`

	// Table names the dialect in which the paths are tables to be held whole, or is empty.
	Table        string `key:"table" oneof:"postgrest"`
	TableMaxSize Size   `key:"table_max_size" default:"16MiB" check:"positive"`
	// TableCollation is "C" if the database orders text by code point, or empty if that is unknown.
	TableCollation string `key:"table_collation" oneof:"C"`
	// PublicCredentials are the keys and tokens whose bearers may share a table.
	PublicCredentials []string `key:"public_credentials"`
	// TableKeyFile holds a key with which to read the API's description, and nothing else.
	TableKeyFile string `key:"table_key_file" check:"file"`
}

// NewRule returns a rule for the path patterns that changes nothing yet.
func NewRule(paths ...string) Rule {
	rule := withDefaults[Rule]()
	rule.Path = paths
	return rule
}

// RewritesQuery reports whether Query can differ from its argument.
func (r *Rule) RewritesQuery() bool {
	return r.Table != "" || r.SortQuery || len(r.KeyQuery) > 0 || len(r.IgnoreQuery) > 0
}

// Query returns the part of a raw query, without its "?", that belongs in an
// object's name. It allocates only if the rule rewrites queries.
func (r *Rule) Query(raw string) string {
	if raw == "" || !r.RewritesQuery() {
		return raw
	}
	if r.Table != "" { // The object is the table, whatever is asked of it.
		return ""
	}
	kept := slices.DeleteFunc(strings.Split(raw, "&"), func(pair string) bool {
		name := parameterName(pair)
		return pair == "" || matchAny(r.IgnoreQuery, name) || len(r.KeyQuery) > 0 && !matchAny(r.KeyQuery, name)
	})
	if r.SortQuery {
		// Stable, because the order of one parameter's values can matter.
		slices.SortStableFunc(kept, func(a, b string) int {
			return strings.Compare(parameterName(a), parameterName(b))
		})
	}
	return strings.Join(kept, "&")
}

// parameterName decodes the name as the origin will.
func parameterName(pair string) string {
	name, _, _ := strings.Cut(pair, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}

// HeedsCookies reports whether BypassedBy can be true.
func (r *Rule) HeedsCookies() bool { return len(r.BypassCookies)+len(r.BypassCookieValues) > 0 }

// BypassedBy reports whether a Cookie header's value has one of BypassCookies or BypassCookieValues.
func (r *Rule) BypassedBy(cookieHeader string) bool {
	for cookie := range strings.SplitSeq(cookieHeader, ";") {
		name, _, _ := strings.Cut(cookie, "=")
		if name = strings.TrimSpace(name); name != "" && matchAny(r.BypassCookies, name) && !matchAny(r.BypassCookiesExcept, name) ||
			matchAny(r.BypassCookieValues, strings.TrimSpace(cookie)) {
			return true
		}
	}
	return false
}

// BypassedByQuery reports whether a request target has one of BypassQuery.
func (r *Rule) BypassedByQuery(target string) bool {
	if len(r.BypassQuery) == 0 {
		return false
	}
	_, query, _ := strings.Cut(target, "?")
	for pair := range strings.SplitSeq(query, "&") {
		if pair != "" && matchAny(r.BypassQuery, parameterName(pair)) {
			return true
		}
	}
	return false
}

// HidesCookies reports whether Ignores can be true.
func (r *Rule) HidesCookies() bool { return r.StripCookies || len(r.IgnoreCookies) > 0 }

// Ignores reports whether a cookie is kept from the origin, unless it is one of KeyCookies.
func (r *Rule) Ignores(cookie string) bool {
	return r.StripCookies || matchAny(r.IgnoreCookies, cookie)
}

func matchAny(patterns []string, s string) bool {
	for _, pattern := range patterns {
		if match(pattern, s) {
			return true
		}
	}
	return false
}

// match is a glob with * alone. Taking each literal at its first occurrence
// is enough for that, so nothing backtracks.
func match(pattern, s string) bool {
	literal, pattern, starred := strings.Cut(pattern, "*")
	if !starred {
		return s == literal
	}
	s, ok := strings.CutPrefix(s, literal)
	for ok {
		if literal, pattern, starred = strings.Cut(pattern, "*"); !starred {
			return strings.HasSuffix(s, literal)
		}
		_, s, ok = strings.Cut(s, literal)
	}
	return false
}
