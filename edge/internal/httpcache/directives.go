package httpcache

import (
	"net/http"
	"net/textproto"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// delta is the argument of a directive that may be absent.
type delta struct {
	time.Duration
	set bool
}

// take records an occurrence. An invalid argument counts as zero, and of several the smallest wins, so that
// doubt makes a response stale (§4.2.1).
func (d *delta) take(argument string) {
	value, _ := parseDelta(argument)
	if !d.set || value < d.Duration {
		*d = delta{value, true}
	}
}

// responseDirectives are the directives of §5.2.2 and RFC 5861 that concern a shared cache.
type responseDirectives struct {
	maxAge, sMaxAge, staleWhileRevalidate, staleIfError delta

	noStore, noCache, private, public               bool
	mustRevalidate, proxyRevalidate, mustUnderstand bool

	// withheld are the fields that a qualified no-cache or private keeps out of the cache.
	withheld []string
	// targeted is set when CDN-Cache-Control spoke, which silences Expires too.
	targeted bool
}

func splitDirective(member string) (name, argument string) {
	name, argument, _ = strings.Cut(member, "=")
	if len(argument) >= 2 && argument[0] == '"' && argument[len(argument)-1] == '"' {
		argument = argument[1 : len(argument)-1]
	}
	return strings.ToLower(textproto.TrimString(name)), argument
}

func (d *responseDirectives) deltaNamed(name string) *delta {
	switch name {
	case "max-age":
		return &d.maxAge
	case "s-maxage":
		return &d.sMaxAge
	case "stale-while-revalidate":
		return &d.staleWhileRevalidate
	case "stale-if-error":
		return &d.staleIfError
	}
	return nil
}

func (d *responseDirectives) setFlag(name, argument string) {
	switch name {
	case "no-store":
		d.noStore = true
	case "no-cache":
		d.noCache = !d.withhold(argument) || d.noCache
	case "private":
		d.private = !d.withhold(argument) || d.private
	case "public":
		d.public = true
	case "must-revalidate":
		d.mustRevalidate = true
	case "proxy-revalidate":
		d.proxyRevalidate = true
	case "must-understand":
		d.mustUnderstand = true
	}
}

// withhold notes the fields that a directive names. If it names none properly, it covers the whole response.
func (d *responseDirectives) withhold(names string) (qualified bool) {
	if strings.Contains(names, `"`) {
		return false
	}
	for name := range Members(names) {
		d.withheld = append(d.withheld, http.CanonicalHeaderKey(name))
		qualified = true
	}
	return qualified
}

// hasOpenQuote finds a quote that could swallow a directive that forbids sharing.
func hasOpenQuote(value string) bool {
	return strings.Count(strings.ReplaceAll(value, `\"`, ""), `"`)%2 == 1
}

func parseCacheControl(value string) responseDirectives {
	var d responseDirectives
	d.noStore = hasOpenQuote(value)
	for member := range Members(value) {
		name, argument := splitDirective(member)
		if target := d.deltaNamed(name); target != nil {
			target.take(argument)
		} else {
			d.setFlag(name, argument)
		}
	}
	return d
}

// parseTargeted reads CDN-Cache-Control, a structured dictionary. If it is empty or malformed, it counts as
// absent (RFC 9213 §2.1).
func parseTargeted(lines []string) (d responseDirectives, valid bool) {
	if len(lines) == 0 {
		return d, false
	}
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil || len(dictionary.Names()) == 0 {
		return d, false
	}
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		if target := d.deltaNamed(name); target != nil {
			seconds, isInteger := item.Value.(int64)
			if !isInteger {
				return d, false
			}
			*target = delta{time.Duration(min(max(seconds, 0), maxDelta)) * time.Second, true}
		} else if on, isBoolean := item.Value.(bool); on || !isBoolean {
			argument, _ := item.Value.(string)
			d.setFlag(name, argument)
		}
	}
	d.targeted = true
	return d, true
}

func directivesOf(h http.Header) responseDirectives {
	d, valid := parseTargeted(h["Cdn-Cache-Control"])
	if !valid {
		d = parseCacheControl(Value(Header(h), "Cache-Control"))
	}
	if value, present := Header(h).Field(SurrogateControl); present {
		d.heedSurrogate(value)
	}
	return d
}

// Demands are what a request's Cache-Control asks of a cache (§5.2.1). The zero value asks nothing.
type Demands struct {
	NoCache, NoStore, NoTransform, OnlyIfCached bool

	maxAge, maxStale, minFresh, staleIfError delta
}

// ParseDemands reads a request's Cache-Control. Pragma is obsolete (§5.4).
func ParseDemands(cacheControl string) Demands {
	var d Demands
	for member := range Members(cacheControl) {
		switch name, argument := splitDirective(member); name {
		case "no-cache":
			d.NoCache = true
		case "no-store":
			d.NoStore = true
		case "no-transform":
			d.NoTransform = true
		case "only-if-cached":
			d.OnlyIfCached = true
		case "max-age":
			d.maxAge.take(argument)
		case "min-fresh":
			d.minFresh.take(argument)
		case "stale-if-error":
			d.staleIfError.take(argument)
		case "max-stale":
			if argument == "" {
				d.maxStale = delta{maxDelta * time.Second, true}
			} else {
				d.maxStale.take(argument)
			}
		}
	}
	return d
}

// WithoutRefresh drops the demands by which a client could send a request for a fresh response to the origin.
func (d Demands) WithoutRefresh() Demands {
	d.NoCache, d.maxAge, d.minFresh = false, delta{}, delta{}
	return d
}

// Within adds the demands of a cache that will store the response: that it stay fresh for so long, and be no older
// than maxAge if that is positive.
func (d Demands) Within(minFresh, maxAge time.Duration) Demands {
	d.minFresh = delta{max(d.minFresh.Duration, minFresh), true}
	if maxAge > 0 && (!d.maxAge.set || maxAge < d.maxAge.Duration) {
		d.maxAge = delta{maxAge, true}
	}
	return d
}

// Reload reports whether only a response that the origin has just confirmed will do.
func (d Demands) Reload() bool { return d.NoCache || d.maxAge.set && d.maxAge.Duration == 0 }
