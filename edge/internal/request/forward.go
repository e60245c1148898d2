package request

import (
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/internal/urlpart"
)

// ClaimsForwarding reports whether a field could make an origin think that a request came from, or was for,
// somewhere else. None of them is in the cache's key, so one that got through could poison it.
func ClaimsForwarding(name string) bool {
	name = plainName(name)
	switch name {
	case "forwarded", "x-real-ip", "true-client-ip", "x-client-ip", "x-host", "x-original-url", "x-rewrite-url", "x-url-scheme":
		return true
	}
	return strings.HasPrefix(name, "x-forwarded-")
}

// plainName is a field's name as an origin may read it. CGI and its heirs cannot tell _ from -, nor PHP a dot.
func plainName(name string) string {
	return strings.Map(func(c rune) rune {
		if c == '_' || c == '.' {
			return '-'
		}
		return unicode.ToLower(c)
	}, name)
}

// DropConnectionOptions removes at once the fields that Connection keeps from the origin. Otherwise the cache
// would file a response under a value that the origin never saw. What proxies have said on the way stays, since
// some of them pass on the client's Connection.
func DropConnectionOptions(h http.Header) {
	var kept []string
	for option := range httpcache.Members(httpcache.Value(httpcache.Header(h), "Connection")) {
		switch strings.ToLower(option) {
		case "upgrade", "te", "keep-alive", "close":
			kept = append(kept, option)
		case "via", "cdn-loop":
		default:
			if !ClaimsForwarding(option) {
				h.Del(option)
			}
		}
	}
	if delete(h, "Connection"); kept != nil {
		h["Connection"] = kept
	}
}

// offersProcessing is true of the field that has an origin answer with markup for a surrogate. Only the edge may
// send it, since everyone would get what was stored.
func offersProcessing(name string) bool {
	return len(name) == len("surrogate-capability") && plainName(name) == "surrogate-capability"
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
		if ClaimsForwarding(name) || offersProcessing(name) {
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

// OriginTarget is the target that goes to the origin. What is not in the key must not shape a response that is stored.
func (q *Request) OriginTarget() string {
	if q.Bypassed || q.Rule.Table != "" {
		return q.Target
	}
	return q.KeyedTarget()
}

// OriginRequest returns the request as the origin gets it, without a body.
func (q *Request) OriginRequest() *http.Request {
	req := q.Outgoing(q.OriginTarget())
	h := req.Header
	if !q.Bypassed && q.Rule.HidesCookies() {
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
	delete(h, IDField)   // It is one request's, which is given it apart from the response.
	delete(h, "Trailer") // Trailers that can come are announced anew.
	if !q.Bypassed && q.Rule.StripCookies {
		delete(h, "Set-Cookie")
		delete(h, "Set-Cookie2")
	}
}
