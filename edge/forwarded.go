package edge

import (
	"net"
	"net/netip"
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

// findSender sets the client's address and scheme: the connection's, or those that a peer or proxy passed on.
func (q *request) findSender(remoteAddr string, secure bool) {
	if q.fromPeer {
		hop := peer.HopOf(q.fields)
		q.scheme, q.client, q.page = hop.Scheme, hop.Client, hop.Page
		return
	}
	if q.scheme = "http"; secure {
		q.scheme = "https"
	}
	q.findClient(remoteAddr)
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
