package edge

import (
	"net/http"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// restoreIfMatch undoes in a request's If-Match what setCoding did to the origin's ETag, since a weak tag never
// matches. One that the origin itself made weak stays so: some origins expect those back as they gave them.
func (x *exchange) restoreIfMatch(h http.Header) {
	condition := httpcache.Value(httpcache.Header(h), "If-Match")
	if !strings.Contains(condition, `W/"`) || x.rule.Bypass {
		return
	}
	tags := slices.Collect(httpcache.Members(condition))
	current := x.storedTag(tags)
	if current == "" {
		current = x.originTag(condition)
	}
	if i := slices.Index(tags, "W/"+current); i >= 0 {
		tags[i] = current
		h.Set("If-Match", strings.Join(tags, ", "))
	}
}

// storedTag returns the origin's own form of one of the weak tags, if this edge holds a response with it.
func (x *exchange) storedTag(tags []string) string {
	for _, entry := range x.edge.store.Variants(x.name, nil) {
		if tag := httpcache.Value(originalHead(entry), "Etag"); slices.Contains(tags, "W/"+strings.TrimPrefix(tag, "W/")) {
			return tag
		}
	}
	return ""
}

// originTag asks the origin for the target's ETag, as this client. If the condition holds, no body comes.
func (x *exchange) originTag(condition string) string {
	req := x.sharedRequest()
	if req.Method = http.MethodGet; httpcache.IsSafe(x.method) {
		req.Method = http.MethodHead // The link may be good for one download.
	}
	for name := range req.Header {
		if name == "Expect" || strings.HasPrefix(name, "If-") || strings.HasPrefix(name, "Content-") || containsAny(name, "Method", "Idempotency") {
			delete(req.Header, name)
		}
	}
	req.Header.Set("If-None-Match", condition)
	resp, err := x.askOrigin(x.r.Context(), req)
	if err != nil {
		return ""
	}
	defer resp.Body.Close()
	return resp.Header.Get("Etag")
}
