package steering

import (
	"maps"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/covey-cdn/covey/internal/config"
)

// networks are those of all regions. One may lie inside another, and there may be many thousands.
type networks struct {
	regionOf map[netip.Prefix]*config.Region
	sorted   []netip.Prefix
	// lengths are those that occur, longest first.
	lengths []int
}

func newNetworks(regions []config.Region) networks {
	n := networks{regionOf: map[netip.Prefix]*config.Region{}}
	for i := range regions {
		for _, network := range regions[i].Networks {
			if n.regionOf[network] = &regions[i]; !slices.Contains(n.lengths, network.Bits()) {
				n.lengths = append(n.lengths, network.Bits())
			}
		}
	}
	slices.SortFunc(n.lengths, func(a, b int) int { return b - a })
	n.sorted = slices.SortedFunc(maps.Keys(n.regionOf), netip.Prefix.Compare)
	return n
}

// find returns the regions that list an address, narrowest network first. The scope is the shortest prefix of it
// whose addresses all lie in just the same networks.
func (n networks) find(addr netip.Addr) (regions []*config.Region, scope int) {
	for _, length := range n.lengths {
		prefix, _ := addr.Prefix(length) // One that is too long for the family matches nothing.
		if r := n.regionOf[prefix]; r != nil {
			if scope = max(scope, length); !slices.Contains(regions, r) {
				regions = append(regions, r)
			}
		}
	}
	// Of the networks that the scope must keep clear of, the two neighbours share the most bits with the address.
	after, _ := slices.BinarySearchFunc(n.sorted, netip.PrefixFrom(addr, addr.BitLen()), netip.Prefix.Compare)
	before := after - 1
	for before >= 0 && n.sorted[before].Contains(addr) {
		before--
	}
	for _, i := range []int{before, after} {
		if i >= 0 && i < len(n.sorted) && n.sorted[i].Addr().Is4() == addr.Is4() {
			scope = max(scope, bitsToTellApart(addr, n.sorted[i].Addr()))
		}
	}
	return regions, scope
}

// bitsToTellApart takes two addresses of one family.
func bitsToTellApart(a, b netip.Addr) int {
	x, y := a.AsSlice(), b.AsSlice()
	for i := range x {
		if x[i] != y[i] {
			return 8*i + bits.LeadingZeros8(x[i]^y[i]) + 1
		}
	}
	return a.BitLen()
}
