package edge

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/origin"
)

// invalidate removes what a write has made obsolete from every edge, before the writer hears of its success
// (RFC 9111 §4.4). A write whose fate is unknown counts as done.
func (x *exchange) invalidate(resp *http.Response, err error) {
	if origin.NeverSent(err) || err == nil && !httpcache.Invalidates(x.method, resp.StatusCode) {
		return
	}
	x.edge.cluster.Invalidate(context.WithoutCancel(x.r.Context()), x.writtenNames(resp)...)
}

// writtenNames returns the name of a write's target, and those on the same host that its response points to.
func (x *exchange) writtenNames(resp *http.Response) []string {
	names := []string{x.name}
	if resp == nil {
		return names
	}
	for _, field := range [...]string{"Location", "Content-Location"} {
		if name := x.resolve(resp.Header.Get(field)); strings.HasPrefix(name, x.host+"/") && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// resolve returns the name of a URL that may be relative to the request's, or "" if it is none.
func (x *exchange) resolve(reference string) string {
	base, err := url.Parse(x.scheme + "://" + x.host + x.target)
	if err != nil || reference == "" {
		return ""
	}
	resolved, err := base.Parse(reference)
	if err != nil {
		return ""
	}
	name, _ := x.settings.nameOf(resolved.String())
	return name
}
