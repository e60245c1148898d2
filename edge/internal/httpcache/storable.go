package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// Refusal says why a response may not be shared. Its values are tokens, fit for Cache-Status and logs.
type Refusal string

// The reasons not to share a response.
const (
	RefusedStatus        Refusal = "status"
	RefusedNoStore       Refusal = "no-store"
	RefusedPrivate       Refusal = "private"
	RefusedSetCookie     Refusal = "set-cookie"
	RefusedAuthorization Refusal = "authorization"
	RefusedCookie        Refusal = "cookie"
	RefusedVary          Refusal = "vary"
	RefusedNoFreshness   Refusal = "no-freshness"
	RefusedStream        Refusal = "stream"
)

// Policy is an operator's say in a response's lifetime.
type Policy struct {
	// TTL, if positive, replaces the lifetime that the origin gave to a response of a status that is cacheable
	// by default. It does not make a private response shareable.
	TTL time.Duration
	// DefaultTTL, if positive, replaces the heuristic for a response with no lifetime of its own.
	DefaultTTL time.Duration
	// StatusTTL, if HasStatusTTL, is the lifetime for the response's own status, and comes before all others.
	StatusTTL    time.Duration
	HasStatusTTL bool
	// StaleWhileRevalidate and StaleIfError apply where the origin neither names a window nor forbids one.
	StaleWhileRevalidate, StaleIfError time.Duration
	// WithholdCookies lets a response that says it is for shared caches be stored without the cookies it sets.
	WithholdCookies bool
}

// maxTransient is the longest that a policy meant for content keeps the news that there is none.
const maxTransient = 10 * time.Second

// IsTransient is true of a status that is likely to give way to the content: an error, a temporary redirect or "not yet".
func IsTransient(status int) bool {
	switch status {
	case http.StatusAccepted, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect:
		return true
	}
	return status >= http.StatusBadRequest
}

func (p Policy) forStatus(status int) Policy {
	if IsTransient(status) {
		p.TTL, p.DefaultTTL = min(p.TTL, maxTransient), min(p.DefaultTTL, maxTransient)
		p.StaleWhileRevalidate, p.StaleIfError = 0, 0
	}
	return p
}

// Exchange is a response with what is known of the request that caused it.
type Exchange struct {
	Request Fields
	// Target is the request's path and query.
	Target string
	// CookiesInKey says that the response will answer only requests with the same cookies.
	CookiesInKey   bool
	Status         int
	Header         http.Header
	Sent, Received time.Time
	// Birth, if set, is when the response's age was zero, which a shield tells more exactly than Age can.
	Birth time.Time
	// Stale is set for a shield's stale copy, which no longer lifetime of this cache's may make fresh.
	Stale bool
}

// Terms are the conditions on which a response may be stored and reused.
type Terms struct {
	// Refusal is empty if the response may be stored.
	Refusal Refusal
	// Age is the response's corrected age when it was received, and Lifetime the age at which it goes stale.
	Age, Lifetime time.Duration
	// StaleWhileRevalidate and StaleIfError are measured from the end of the lifetime.
	StaleWhileRevalidate, StaleIfError time.Duration
	// NeverStale forbids any use of the response once it is stale (§4.2.4).
	NeverStale bool
	// Public says that the response may answer requests that carry Authorization (§3.5).
	Public bool
	// Withheld names the fields that must be left out of the stored copy.
	Withheld []string
}

const (
	// heuristicShare is the part of the time since the last change for which a response is taken to be fresh (§4.2.2).
	heuristicShare = 10
	maxHeuristic   = 24 * time.Hour
)

// Judge decides whether a shared cache may store the response to a GET (§3), and for how long it is fresh (§4.2).
func Judge(x Exchange, policy Policy) Terms {
	d := directivesOf(x.Header)
	if policy.WithholdCookies && (d.public || d.sMaxAge.set) {
		d.withheld = append(d.withheld, "Set-Cookie", "Set-Cookie2")
	}
	terms := termsOf(x, d, policy.forStatus(x.Status))
	// An operator's lifetime says how long to keep what is for everyone. It does not say that this is.
	if terms.Refusal == "" && mayBePersonal(x, &d) && termsOf(x, d, Policy{}).Refusal != "" {
		terms.Refusal = RefusedCookie
	}
	return terms
}

// mayBePersonal is true of a document or an API's reply that cookies outside its key may have shaped.
func mayBePersonal(x Exchange, d *responseDirectives) bool {
	return Has(x.Request, "Cookie") && !d.public && !x.CookiesInKey &&
		!HasMember(Value(Header(x.Header), "Vary"), "Cookie") && !isStaticFile(x)
}

func termsOf(x Exchange, d responseDirectives, policy Policy) Terms {
	lifetime, stated := statedLifetime(x, &d, policy)
	if !stated {
		lifetime = heuristicLifetime(x, &d)
	}
	terms := Terms{
		Age:        initialAge(x),
		Lifetime:   lifetime,
		NeverStale: d.noCache || d.mustRevalidate || d.proxyRevalidate || d.sMaxAge.set,
		Public:     d.public || d.mustRevalidate || d.sMaxAge.set,
		Withheld:   d.withheld,
	}
	if x.Stale || ServedStale(Header(x.Header)) {
		terms.Age = max(terms.Age, lifetime)
	}
	terms.grantStaleWindows(&d, policy)
	terms.Refusal = refusal(x, &d)
	if terms.Refusal == "" {
		terms.Refusal = terms.doubt(x, &d, stated)
	}
	return terms
}

func (t *Terms) grantStaleWindows(d *responseDirectives, policy Policy) {
	if t.NeverStale {
		return
	}
	if t.Lifetime > 0 {
		t.StaleWhileRevalidate, t.StaleIfError = policy.StaleWhileRevalidate, policy.StaleIfError
	}
	if d.staleWhileRevalidate.set {
		t.StaleWhileRevalidate = d.staleWhileRevalidate.Duration
	}
	if d.staleIfError.set {
		t.StaleIfError = d.staleIfError.Duration
	}
}

// refusal finds what in the response itself forbids sharing it.
func refusal(x Exchange, d *responseDirectives) Refusal {
	setsCookie := func(name string) bool { return len(x.Header[name]) > 0 && !slices.Contains(d.withheld, name) }
	_, varyMatchable := VaryNames(Header(x.Header))
	switch {
	case !describesResource(x.Status), d.mustUnderstand && http.StatusText(x.Status) == "":
		return RefusedStatus
	case d.noStore && !d.mustUnderstand:
		return RefusedNoStore
	case d.private:
		return RefusedPrivate
	case setsCookie("Set-Cookie"), setsCookie("Set-Cookie2"):
		return RefusedSetCookie
	case !varyMatchable:
		return RefusedVary
	case IsStream(Header(x.Header)):
		return RefusedStream
	}
	return ""
}

// doubt finds why a response that forbids nothing is still unsafe or useless to keep.
func (t *Terms) doubt(x Exchange, d *responseDirectives, stated bool) Refusal {
	usable := t.Age < t.Lifetime+max(t.StaleWhileRevalidate, d.staleIfError.Duration)
	switch {
	case Has(x.Request, "Authorization") && !t.Public:
		return RefusedAuthorization
	case !stated && !d.public && !cacheableByDefault(x.Status), !usable && !HasValidator(Header(x.Header)):
		return RefusedNoFreshness
	case Has(x.Request, "Cookie") && !d.public && (!stated || !usable):
		// The RFC would allow it, but only a guess says that this page is not made for one user.
		return RefusedCookie
	}
	return ""
}

// describesResource is false for a status that answers one request's conditions, credentials or pace, and so
// is no answer to another's.
func describesResource(status int) bool {
	switch status {
	case http.StatusPartialContent, http.StatusNotModified, http.StatusProxyAuthRequired,
		http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable, http.StatusExpectationFailed,
		http.StatusPreconditionRequired, http.StatusTooManyRequests, http.StatusRequestHeaderFieldsTooLarge,
		http.StatusNetworkAuthenticationRequired:
		return false
	}
	return status >= 200 && status <= 599
}

// cacheableByDefault lists the statuses of RFC 9110 §15.1.
func cacheableByDefault(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// IsStream reports whether a response is a feed of events, whose body has no natural end.
func IsStream(response Fields) bool {
	mediaType := MediaType(Value(response, "Content-Type"))
	return mediaType == "text/event-stream" || mediaType == "multipart/x-mixed-replace" || IsGRPC(response)
}

// IsGRPC reports whether a response is to a remote procedure call.
func IsGRPC(response Fields) bool {
	return strings.HasPrefix(Value(response, "Content-Type"), "application/grpc")
}

// statedLifetime follows §4.2.1, with the operator's lifetimes in their place.
func statedLifetime(x Exchange, d *responseDirectives, policy Policy) (lifetime time.Duration, stated bool) {
	byDefault := cacheableByDefault(x.Status)
	switch {
	case policy.HasStatusTTL:
		return policy.StatusTTL, true
	case policy.TTL > 0 && byDefault:
		return policy.TTL, true
	case d.noCache:
		return 0, byDefault || d.sMaxAge.set || d.maxAge.set
	case d.sMaxAge.set:
		return d.sMaxAge.Duration, true
	case d.maxAge.set:
		return d.maxAge.Duration, true
	case !d.targeted && len(x.Header["Expires"]) > 0:
		expires, valid := dateField(Header(x.Header), "Expires")
		if !valid {
			return 0, true
		}
		return clampDelta(expires.Sub(dateOf(x))), true
	case policy.DefaultTTL > 0 && byDefault:
		return policy.DefaultTTL, true
	}
	return 0, false
}

// StatesLifetime reports whether a 200 response has explicit freshness, without which the response to a POST or
// PATCH must not be stored (RFC 9110 §9.3.3).
func StatesLifetime(header http.Header) bool {
	d := directivesOf(header)
	_, stated := statedLifetime(Exchange{Status: http.StatusOK, Header: header}, &d, Policy{})
	return stated
}

func heuristicLifetime(x Exchange, d *responseDirectives) time.Duration {
	modified, valid := dateField(Header(x.Header), "Last-Modified")
	if !valid || !d.public && !cacheableByDefault(x.Status) {
		return 0
	}
	return min(clampDelta(dateOf(x).Sub(modified))/heuristicShare, maxHeuristic)
}

func dateOf(x Exchange) time.Time {
	if date, valid := dateField(Header(x.Header), "Date"); valid {
		return date
	}
	return x.Received
}

// initialAge is corrected_initial_age of §4.2.3.
func initialAge(x Exchange) time.Duration {
	if !x.Birth.IsZero() {
		return clampDelta(x.Received.Sub(x.Birth))
	}
	// Date counts whole seconds, so only whole seconds of difference show that time has passed.
	apparent := clampDelta(x.Received.Sub(dateOf(x))).Truncate(time.Second)
	first, _ := nextMember(Value(Header(x.Header), "Age"))
	age, _ := parseDelta(first)
	return max(apparent, age+x.Received.Sub(x.Sent))
}

func clampDelta(d time.Duration) time.Duration { return min(max(d, 0), maxDelta*time.Second) }
