package request

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
	"github.com/covey-cdn/covey/internal/urlpart"
)

func hostOf(addr string) string {
	if host, _, err := net.SplitHostPort(addr); err == nil {
		return host
	}
	return addr
}

func (s *Settings) trusts(host string) bool {
	if len(s.TrustedProxies) == 0 {
		return false
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && s.Trusts(addr)
}

// Trusts reports whether an address is one of trusted_proxies.
func (s *Settings) Trusts(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return slices.ContainsFunc(s.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// FindSender sets the client's address and scheme: the connection's, or those that a peer or proxy passed on.
func (q *Request) FindSender(remoteAddr string, secure bool) {
	if q.FromPeer {
		hop := peer.HopOf(q.Fields)
		q.Scheme, q.Client, q.Page = hop.Scheme, hop.Client, hop.Page
		return
	}
	if q.Scheme = "http"; secure {
		q.Scheme = "https"
	}
	q.findClient(remoteAddr)
}

// findClient sets the client's address and scheme, believing forwarding fields as far as trusted proxies
// wrote them.
func (q *Request) findClient(remoteAddr string) {
	if q.Client = hostOf(remoteAddr); !q.Settings.trusts(q.Client) {
		return
	}
	chain, scheme := forwardingChain(q.Fields)
	for _, hop := range slices.Backward(chain) {
		addr, err := netip.ParseAddr(strings.Trim(hostOf(hop), "[]"))
		if err != nil {
			break
		}
		if q.Client = addr.WithZone("").String(); !q.Settings.trusts(q.Client) {
			break
		}
	}
	if scheme = strings.ToLower(scheme); scheme == "http" || scheme == "https" {
		q.Scheme = scheme
	}
}

// CertainClient returns the client's address, or an invalid one if the request has come through a proxy that is
// not trusted. A load balancer must not lend its own address to the whole world.
func (q *Request) CertainClient(remoteAddr string) (client netip.Addr) {
	if !httpcache.Has(q.Fields, "X-Forwarded-For") && !httpcache.Has(q.Fields, "Forwarded") || q.Settings.trusts(hostOf(remoteAddr)) {
		client, _ = netip.ParseAddr(q.Client)
	}
	return client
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

// ClaimsForwarding reports whether a field could make an origin think that a request came from, or was for,
// somewhere else. None of them is in the cache's key, so one that got through could poison it.
func ClaimsForwarding(name string) bool {
	// CGI and its heirs cannot tell _ from -.
	name = strings.ReplaceAll(strings.ToLower(name), "_", "-")
	switch name {
	case "forwarded", "x-real-ip", "true-client-ip", "x-client-ip", "x-host", "x-original-url", "x-rewrite-url", "x-url-scheme":
		return true
	}
	return strings.HasPrefix(name, "x-forwarded-")
}

// DropConnectionOptions removes at once the fields that Connection keeps from the origin. Otherwise the cache
// would file a response under a value that the origin never saw.
func DropConnectionOptions(h http.Header) {
	for option := range httpcache.Members(httpcache.Value(httpcache.Header(h), "Connection")) {
		if !strings.EqualFold(option, "upgrade") && !strings.EqualFold(option, "te") && !strings.EqualFold(option, "keep-alive") {
			h.Del(option)
		}
	}
}

// Outgoing returns a copy of the client's request for the next hop, without a body.
func (q *Request) Outgoing(target string) *http.Request {
	header := q.Header().Clone()
	if header == nil {
		header = make(http.Header)
	}
	httpcache.DropHopByHop(header)
	peer.DropFields(header)
	for name := range header {
		if ClaimsForwarding(name) {
			delete(header, name)
		}
	}
	if _, named := header["User-Agent"]; !named {
		header["User-Agent"] = []string{""} // Otherwise the transport would name itself.
	}
	return &http.Request{Method: q.Method, URL: verbatimURL(target), Host: q.Host, Header: header}
}

// verbatimURL returns a URL that a transport writes exactly as target, but for escapes in a path that begins with //.
func verbatimURL(target string) *url.URL {
	path, query, hasQuery := strings.Cut(target, "?")
	u := &url.URL{Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") { // In Opaque, that would begin a host.
		u.Opaque, u.RawPath = "", EscapePath(path)
		u.Path, _ = url.PathUnescape(u.RawPath)
	}
	return u
}

// EscapePath escapes what a URL's path may not hold. If it finds any such character, package url spells the whole
// path anew, and so turns %2F into a slash.
func EscapePath(reference string) string {
	end := strings.IndexAny(reference+"?", "?#")
	return urlpart.Escape(reference[:end], "\"<>\\^`{|}\x7f") + reference[end:]
}

// OriginRequest returns the request as the origin gets it, without a body.
func (q *Request) OriginRequest() *http.Request {
	keyed := !q.Bypassed
	target := q.Target
	if keyed && q.Rule.Table == "" {
		target = q.KeyedTarget() // What is not in the key must not shape the response.
	}
	req := q.Outgoing(target)
	h := req.Header
	if keyed && q.Rule.HidesCookies() {
		q.hideCookies(h)
	}
	if q.Client != "" {
		h.Set("X-Forwarded-For", q.Client)
	}
	h.Set("X-Forwarded-Proto", q.Scheme)
	h.Set("X-Forwarded-Host", q.Host)
	h.Add("Via", "1.1 covey")
	h.Add("Cdn-Loop", q.Settings.Pseudonym)
	return req
}

// SharedRequest is the client's request made to stand for everyone's.
func (q *Request) SharedRequest() *http.Request {
	req := q.OriginRequest()
	httpcache.DropConditions(req.Header)
	req.Header.Set("Accept-Encoding", q.OfferedCoding().String())
	return req
}

// OfferedCoding is what a fill asks for. Gzip stands in for every coding, so that one fetch serves all clients,
// and a response that proves private can still go to this one as it is.
func (q *Request) OfferedCoding() httpcache.Coding {
	if q.Accepted[httpcache.Gzip] > 0 {
		return httpcache.Gzip
	}
	return httpcache.Identity
}

// CleanResponse removes from an origin's header what must reach neither the store nor a client.
func (q *Request) CleanResponse(h http.Header) {
	httpcache.DropHopByHop(h)
	peer.DropFields(h)
	delete(h, "Alt-Svc") // It would lead browsers past the edge.
	delete(h, "Trailer") // Trailers that can come are announced anew.
	if !q.Bypassed && q.Rule.StripCookies {
		delete(h, "Set-Cookie")
		delete(h, "Set-Cookie2")
	}
}
