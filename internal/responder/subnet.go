package responder

import (
	"net/netip"

	"github.com/miekg/dns"
)

// familyIPv4 is from IANA's address family numbers.
const familyIPv4 = 1

// clientSubnet is a query's option of RFC 7871. The zero value stands for none.
type clientSubnet struct {
	option *dns.EDNS0_SUBNET
	// client is unset if the prefix is empty, by which a client declines to be located.
	client    netip.Addr
	malformed bool
}

// subnetOf takes nil. The parser has already refused an unknown family and too long a prefix.
func subnetOf(edns *dns.OPT) (s clientSubnet) {
	if edns == nil {
		return s
	}
	for _, option := range edns.Option {
		if subnet, is := option.(*dns.EDNS0_SUBNET); is {
			if s.option != nil {
				return clientSubnet{malformed: true}
			}
			s.option = subnet
		}
	}
	if s.option == nil || s.option.SourceNetmask == 0 {
		return s
	}
	if s.client, _ = netip.AddrFromSlice(s.option.Address); s.option.Family == familyIPv4 {
		s.client = s.client.Unmap()
	}
	if prefix, err := s.client.Prefix(int(s.option.SourceNetmask)); err != nil || prefix.Addr() != s.client {
		return clientSubnet{malformed: true}
	}
	return s
}

// echo adds the option to a reply. A scope longer than the query's prefix tells the resolver that parts of its
// subnet would be answered differently.
func (s clientSubnet) echo(reply *dns.OPT, scope int) {
	if s.option == nil {
		return
	}
	echoed := *s.option
	if echoed.SourceScope = 0; s.client.IsValid() {
		echoed.SourceScope = uint8(scope)
	}
	reply.Option = append(reply.Option, &echoed)
}
