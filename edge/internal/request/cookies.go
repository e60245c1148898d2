package request

import (
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// keyCookies returns those of the request's cookies that the rule puts in the key, as a Cookie field.
func (q *Request) keyCookies() string {
	var kept []string
	for _, want := range q.Rule.KeyCookies {
		for cookie := range strings.SplitSeq(httpcache.Value(q.Fields, "Cookie"), ";") {
			if name, _, _ := strings.Cut(cookie, "="); strings.TrimSpace(name) == want {
				kept = append(kept, strings.TrimSpace(cookie))
			}
		}
	}
	return strings.Join(kept, "; ")
}

// unkeyedCookies returns the cookies that reach the origin of a cached request without being in the key.
func (q *Request) unkeyedCookies() string {
	var kept []string
	for cookie := range strings.SplitSeq(httpcache.Value(q.Fields, "Cookie"), ";") {
		name, _, _ := strings.Cut(cookie, "=")
		if name, cookie = strings.TrimSpace(name), strings.TrimSpace(cookie); cookie != "" && !q.Rule.Ignores(name) && !slices.Contains(q.Rule.KeyCookies, name) {
			kept = append(kept, cookie)
		}
	}
	return strings.Join(kept, "; ")
}

// hideCookies takes the cookies that the rule ignores out of a request to the origin.
func (q *Request) hideCookies(h http.Header) {
	delete(h, "Cookie")
	if kept := strings.Trim(q.keyCookies()+"; "+q.unkeyedCookies(), "; "); kept != "" {
		h.Set("Cookie", kept)
	}
}

// changesKeyCookie reports whether a response sets a key cookie to another value than the request's. It is then
// made for that value, and must not be filed under this one.
func (q *Request) changesKeyCookie(response http.Header) bool {
	sent := strings.Split(q.keyCookies(), "; ")
	return slices.ContainsFunc(response["Set-Cookie"], func(line string) bool {
		cookie, _, _ := strings.Cut(line, ";")
		name, _, _ := strings.Cut(cookie, "=")
		return slices.Contains(q.Rule.KeyCookies, strings.TrimSpace(name)) && !slices.Contains(sent, strings.TrimSpace(cookie))
	})
}
