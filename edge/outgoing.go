package edge

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// claimsForwarding reports whether a field could make an origin think that a request came from, or was for,
// somewhere else. None of them is in the cache's key, so one that got through could poison it.
func claimsForwarding(name string) bool {
	// CGI and its heirs cannot tell _ from -.
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	switch name {
	case "forwarded", "x-real-ip", "true-client-ip", "x-client-ip", "x-host", "x-original-url", "x-rewrite-url", "x-url-scheme":
		return true
	}
	return strings.HasPrefix(name, "x-forwarded-")
}

// dropConnectionOptions removes at once the fields that Connection keeps from the origin. Otherwise the cache
// would file a response under a value that the origin never saw.
func dropConnectionOptions(h http.Header) {
	for option := range httpcache.Members(httpcache.Value(httpcache.Header(h), "Connection")) {
		if !strings.EqualFold(option, "upgrade") && !strings.EqualFold(option, "te") && !strings.EqualFold(option, "keep-alive") {
			h.Del(option)
		}
	}
}

// outgoing returns a copy of the client's request for the next hop, without a body.
func (x *exchange) outgoing(target string) *http.Request {
	header := x.r.Header.Clone()
	if header == nil {
		header = make(http.Header)
	}
	httpcache.DropHopByHop(header)
	peer.DropFields(header)
	for name := range header {
		if claimsForwarding(name) {
			delete(header, name)
		}
	}
	if _, named := header["User-Agent"]; !named {
		header["User-Agent"] = []string{""} // Otherwise the transport would name itself.
	}
	return &http.Request{Method: x.method, URL: verbatimURL(target), Host: x.host, Header: header}
}

// verbatimURL returns a URL that a transport writes exactly as target, but for escapes in a path that begins with //.
func verbatimURL(target string) *url.URL {
	path, query, hasQuery := strings.Cut(target, "?")
	u := &url.URL{Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") { // In Opaque, that would begin a host.
		u.Opaque, u.RawPath = "", escapePath(path)
		u.Path, _ = url.PathUnescape(u.RawPath)
	}
	return u
}

// escapePath escapes what a URL's path may not hold. If it finds any such character, package url spells the whole
// path anew, and so turns %2F into a slash.
func escapePath(reference string) string {
	end := strings.IndexAny(reference+"?", "?#")
	var escaped strings.Builder
	for _, c := range []byte(reference[:end]) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String() + reference[end:]
}

// originRequest returns the request as the origin gets it, without a body.
func (x *exchange) originRequest() *http.Request {
	cached := x.outcome != outcomeBypass
	target := x.target
	if cached {
		target = x.keyedTarget() // What is not in the key must not shape the response.
	}
	req := x.outgoing(target)
	h := req.Header
	if cached && x.rule.StripCookies {
		if delete(h, "Cookie"); x.keyCookies() != "" {
			h.Set("Cookie", x.keyCookies())
		}
	}
	if x.client != "" {
		h.Set("X-Forwarded-For", x.client)
	}
	h.Set("X-Forwarded-Proto", x.scheme)
	h.Set("X-Forwarded-Host", x.host)
	h.Add("Via", "1.1 covey")
	h.Add("Cdn-Loop", x.edge.pseudonym)
	return req
}

// askOrigin sends a request to the site's origins, passes 1xx responses on, and cleans the final one's header.
func (x *exchange) askOrigin(ctx context.Context, req *http.Request) (*http.Response, error) {
	x.edge.cluster.OriginRequested()
	interim := x.openInterim()
	defer interim.close()
	resp, err := x.settings.origins[x.site].RoundTrip(req.WithContext(interim.traced(ctx)))
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusSwitchingProtocols {
		x.cleanResponse(resp.Header)
	} else if asked := req.Header.Get("Upgrade"); asked == "" || !strings.EqualFold(asked, resp.Header.Get("Upgrade")) {
		resp.Body.Close()
		return nil, errUnaskedSwitch
	}
	if _, dated := resp.Header["Date"]; !dated {
		resp.Header.Set("Date", httpcache.FormatDate(store.Now().Std()))
	}
	return resp, nil
}
