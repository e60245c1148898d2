package request

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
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
		q.Scheme, q.Client, q.Page, q.Terms = hop.Scheme, hop.Client, hop.Page, hop.Terms
		return
	}
	if q.Scheme = "http"; secure {
		q.Scheme = "https"
	}
	q.findClient(remoteAddr)
}

// findClient sets the client's address and scheme, believing forwarding fields as far as trusted proxies wrote
// them. A proxy appends to what the client sent, so the fields are read from their end.
func (q *Request) findClient(remoteAddr string) {
	if q.Client = hostOf(remoteAddr); !q.Settings.trusts(q.Client) {
		return
	}
	_, scheme := cutLast(httpcache.Value(q.Fields, "X-Forwarded-Proto"), ',')
	forwarded := httpcache.Value(q.Fields, "Forwarded")
	client, whole := q.Settings.follow(forwarded, func(element string) string { return parameter(element, "for") })
	if list, present := q.Fields.Field("X-Forwarded-For"); present {
		other := client
		client, whole = q.Settings.follow(list, func(member string) string { return member })
		// A proxy that writes one of the two fields passes on the client's other, and nothing tells which is which.
		if other.IsValid() && other.Unmap() != client.Unmap() && !q.Settings.Trusts(other) {
			q.Rival = other
		}
	} else if _, nearest := cutLast(forwarded, ','); parameter(nearest, "proto") != "" {
		scheme = parameter(nearest, "proto")
	}
	if client.IsValid() {
		q.Client = client.String()
	}
	if !whole && !q.Rival.IsValid() {
		q.Rival = netip.IPv4Unspecified() // A proxy does not lend its address to a client that it cannot name.
	}
	if scheme = strings.ToLower(scheme); scheme == "http" || scheme == "https" {
		q.Scheme = scheme
	}
}

// follow goes back through a list of hops to the first that is not trusted. If it meets one without an address, it
// returns the last that had one, and false.
func (s *Settings) follow(list string, addressOf func(member string) string) (client netip.Addr, whole bool) {
	for list != "" && (!client.IsValid() || s.Trusts(client)) {
		var member string
		if list, member = cutLast(list, ','); member == "" {
			continue
		}
		addr, err := netip.ParseAddr(strings.Trim(hostOf(addressOf(member)), "[]"))
		if err != nil {
			return client, false
		}
		client = addr.WithZone("")
	}
	return client, true
}

// cutLast takes the last member off a list. A quote that an earlier member has left open cannot swallow it.
func cutLast(list string, separator byte) (rest, last string) {
	quoted := false
	for i := len(list) - 1; i >= 0; i-- {
		switch c := list[i]; {
		case c == '"' && (!quoted || i == 0 || list[i-1] != '\\'):
			quoted = !quoted
		case c == separator && !quoted:
			return list[:i], strings.TrimSpace(list[i+1:])
		}
	}
	return "", strings.TrimSpace(list)
}

// parameter returns a value in an element of Forwarded, unless it is there twice: one would be the client's.
func parameter(element, want string) (found string) {
	for element != "" {
		var pair string
		element, pair = cutLast(element, ';')
		if name, value, _ := strings.Cut(pair, "="); strings.EqualFold(name, want) {
			if found != "" {
				return ""
			}
			found = strings.Trim(value, `"`)
		}
	}
	return found
}

// CertainClient returns the client's address, or an invalid one if it is in doubt, or the request has come through
// a proxy that is not trusted. A load balancer must not lend its own address to the whole world.
func (q *Request) CertainClient(remoteAddr string) (client netip.Addr) {
	direct := !httpcache.Has(q.Fields, "X-Forwarded-For") && !httpcache.Has(q.Fields, "Forwarded")
	if direct || q.Settings.trusts(hostOf(remoteAddr)) && !q.Rival.IsValid() {
		client, _ = netip.ParseAddr(q.Client)
	}
	return client
}
