package gossip

import "net/netip"

// DrainChanges returns how often the members' region has been drained or put back.
func (m Members) DrainChanges() (changes uint32) {
	for _, node := range m {
		changes = max(changes, node.DrainChanges)
	}
	return changes
}

// Drained reports whether an operator has taken the members' region out of DNS.
func (m Members) Drained() bool { return m.DrainChanges()%2 == 1 }

// PublicIP returns the IP address in an edge's public address. A name will do for Alt-Svc, but not for DNS.
func PublicIP(public string) (_ netip.Addr, ok bool) {
	parsed, err := netip.ParseAddrPort(public)
	addr := parsed.Addr().Unmap()
	return addr, err == nil && !addr.IsUnspecified()
}
