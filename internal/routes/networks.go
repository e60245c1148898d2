package routes

import (
	"net/netip"
	"slices"
)

// networks are sorted and do not overlap, so that a list of thousands costs a hit little.
type networks []netip.Prefix

func newNetworks(list []netip.Prefix) (n networks) {
	// Of those that start at one address, the widest comes first.
	for _, network := range slices.SortedFunc(slices.Values(list), netip.Prefix.Compare) {
		if len(n) == 0 || !n[len(n)-1].Contains(network.Addr()) {
			n = append(n, network)
		}
	}
	return n
}

func (n networks) contain(addr netip.Addr) bool {
	i, found := slices.BinarySearchFunc(n, addr, func(network netip.Prefix, addr netip.Addr) int { return network.Addr().Compare(addr) })
	return found || i > 0 && n[i-1].Contains(addr)
}

// parseClient returns the zero address for text that is none.
func parseClient(text string) netip.Addr {
	addr, _ := netip.ParseAddr(text)
	return addr.Unmap().WithZone("")
}
