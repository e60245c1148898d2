package httpcache

import "net/http"

// StatesLifetime reports whether a 200 response has explicit freshness, without which the response to a POST or
// PATCH must not be stored (RFC 9110 §9.3.3).
func StatesLifetime(header http.Header) bool {
	d := directivesOf(header)
	_, stated := statedLifetime(Exchange{Status: http.StatusOK, Header: header}, &d, Policy{})
	return stated
}
