package edge

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
)

func hostOf(addr string) string {
	if host, _, err := net.SplitHostPort(addr); err == nil {
		return host
	}
	return addr
}

func (s *settings) trusts(host string) bool {
	if len(s.trustedProxies) == 0 {
		return false
	}
	addr, err := netip.ParseAddr(host)
	addr = addr.Unmap().WithZone("")
	return err == nil && slices.ContainsFunc(s.trustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// findClient sets the client's address and scheme, believing forwarding fields as far as trusted proxies
// wrote them.
func (q *request) findClient(remoteAddr string) {
	if q.client = hostOf(remoteAddr); !q.settings.trusts(q.client) {
		return
	}
	chain, scheme := forwardingChain(q.fields)
	for _, hop := range slices.Backward(chain) {
		addr, err := netip.ParseAddr(strings.Trim(hostOf(hop), "[]"))
		if err != nil {
			break
		}
		if q.client = addr.WithZone("").String(); !q.settings.trusts(q.client) {
			break
		}
	}
	if scheme = strings.ToLower(scheme); scheme == "http" || scheme == "https" {
		q.scheme = scheme
	}
}

// forwardingChain returns the addresses that a request came through, and the scheme that the nearest proxy saw.
func forwardingChain(fields httpcache.Fields) (chain []string, scheme string) {
	for latest := range httpcache.Members(httpcache.Value(fields, "X-Forwarded-Proto")) {
		scheme = latest
	}
	if list, present := fields.Field("X-Forwarded-For"); present {
		return slices.Collect(httpcache.Members(list)), scheme
	}
	for element := range httpcache.Members(httpcache.Value(fields, "Forwarded")) {
		for pair := range strings.SplitSeq(element, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if value = strings.Trim(value, `"`); strings.EqualFold(name, "for") {
				chain = append(chain, value)
			} else if strings.EqualFold(name, "proto") {
				scheme = value
			}
		}
	}
	return chain, scheme
}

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

// verbatimURL returns a URL that a transport writes exactly as target.
func verbatimURL(target string) *url.URL {
	path, query, hasQuery := strings.Cut(target, "?")
	u := &url.URL{Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") { // In Opaque, that would begin a host.
		u.Opaque, u.RawPath = "", path
		u.Path, _ = url.PathUnescape(path)
	}
	return u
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

// cleanResponse removes from an origin's header what must reach neither the store nor a client.
func (x *exchange) cleanResponse(h http.Header) {
	httpcache.DropHopByHop(h)
	peer.DropFields(h)
	delete(h, "Alt-Svc") // It would lead browsers past the edge.
	if x.outcome != outcomeBypass && x.rule.StripCookies {
		delete(h, "Set-Cookie")
		delete(h, "Set-Cookie2")
	}
}
