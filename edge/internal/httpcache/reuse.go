package httpcache

import (
	"net/http"
	"time"
)

// State is a stored response's standing at one moment.
type State struct {
	// Age is the current age. TTL is the freshness left, which is negative once the response is stale.
	Age, TTL                           time.Duration
	StaleWhileRevalidate, StaleIfError time.Duration
	NeverStale                         bool
}

// Use is what a cache may do with a stored response.
type Use uint8

// The ways to use a stored response.
const (
	// Validate asks the origin before answering.
	Validate Use = iota
	// Serve answers from the cache.
	Serve
	// ServeAndValidate answers with the stale response and asks the origin behind it.
	ServeAndValidate
)

// Use decides how the response may answer a request (§4, RFC 5861 §3).
func (s State) Use(d Demands) Use {
	switch {
	case d.Reload(), d.maxAge.set && s.Age > d.maxAge.Duration, d.minFresh.set && s.TTL < d.minFresh.Duration:
		return Validate
	case s.TTL > 0:
		return Serve
	case s.NeverStale:
		return Validate
	case -s.TTL < s.StaleWhileRevalidate && (!d.maxAge.set || d.maxStale.set):
		return ServeAndValidate
	case -s.TTL < d.maxStale.Duration:
		return Serve
	}
	return Validate
}

// CoversError reports whether the response may stand in for an origin that failed (RFC 5861 §4). An origin
// that cannot be reached at all is covered for at least the disconnected period (§4.2.4), unless the response
// was never fresh.
func (s State) CoversError(d Demands, disconnected time.Duration) bool {
	if s.TTL > 0 {
		return !d.NoCache || d.staleIfError.set
	}
	if s.Age+s.TTL <= 0 {
		disconnected = 0
	}
	if d.NoCache && !d.staleIfError.set || s.NeverStale {
		return false
	}
	return -s.TTL < max(s.StaleIfError, d.staleIfError.Duration, disconnected)
}

// IsError reports whether a status is one that stale-if-error covers.
func IsError(status int) bool {
	switch status {
	case http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	}
	return false
}

// IsSafe reports whether a method is known to change nothing at the origin. Unknown methods are unsafe (§4.4).
func IsSafe(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, "QUERY", "PROPFIND", "REPORT", "SEARCH":
		return true
	}
	return false
}

// IsIdempotent reports whether a request with this method may be sent again (RFC 9110 §9.2.2).
func IsIdempotent(method string) bool {
	return IsSafe(method) || method == http.MethodPut || method == http.MethodDelete
}

// Invalidates reports whether the response to a request makes stored responses for its target obsolete (§4.4).
func Invalidates(method string, status int) bool {
	return !IsSafe(method) && status >= 200 && status < 400
}
