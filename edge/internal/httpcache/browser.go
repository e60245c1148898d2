package httpcache

import (
	"net/http"
	"time"
)

// BrowserReuses reports whether a browser that has preloaded a response will use it, instead of asking again. It
// must still be fresh there for most of the time that a shared cache, which adds to its age, keeps it.
func BrowserReuses(status int, header http.Header, received time.Time, sharedLifetime time.Duration) bool {
	names, matchable := VaryNames(Header(header))
	for name := range Members(names) {
		// A preload has another Accept, Origin or Sec-Fetch-Mode, and comes before the document's cookies.
		matchable = matchable && (name == "User-Agent" || name == "Accept-Language")
	}
	d := parseCacheControl(Value(Header(header), "Cache-Control"))
	if !matchable || d.noStore || status >= http.StatusBadRequest {
		return false
	}
	d.sMaxAge = delta{}
	x := Exchange{Status: status, Header: header, Received: received}
	lifetime, stated := statedLifetime(x, &d, Policy{})
	if modified, valid := dateField(Header(header), "Last-Modified"); !stated && valid && status == http.StatusOK {
		lifetime = dateOf(x).Sub(modified) / heuristicShare
	}
	return lifetime > 0 && lifetime >= sharedLifetime/2
}
