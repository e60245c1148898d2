package scenario

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// Resolved is a DNS server's reply.
type Resolved struct {
	Rcode int
	// Addresses are sorted, and joined by spaces.
	Addresses string
	// Subnet is the client subnet that was echoed, if any, and Scope its scope.
	Subnet netip.Prefix
	Scope  int
}

// Resolve asks a server for a host's records of one type, for a client in a subnet unless that is empty.
func Resolve(t testing.TB, server, host string, kind uint16, subnet string) (r Resolved) {
	t.Helper()
	query := new(dns.Msg).SetQuestion(dns.Fqdn(host), kind).SetEdns0(1232, false)
	if subnet != "" {
		prefix := netip.MustParsePrefix(subnet)
		option := &dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 2, SourceNetmask: uint8(prefix.Bits()), Address: prefix.Addr().AsSlice()}
		if prefix.Addr().Is4() {
			option.Family = 1
		}
		query.IsEdns0().Option = []dns.EDNS0{option}
	}
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: patience}).Exchange(query, server)
	if err != nil {
		t.Fatalf("asking %s for %s: %v", server, host, err)
	}
	var addresses []string
	for _, record := range reply.Answer {
		addresses = append(addresses, dns.Field(record, 1))
	}
	slices.Sort(addresses)
	r.Rcode, r.Addresses = reply.Rcode, strings.Join(addresses, " ")
	if edns := reply.IsEdns0(); edns != nil {
		for _, option := range edns.Option {
			if echoed, is := option.(*dns.EDNS0_SUBNET); is {
				addr, _ := netip.AddrFromSlice(echoed.Address)
				r.Subnet, r.Scope = netip.PrefixFrom(addr.Unmap(), int(echoed.SourceNetmask)), int(echoed.SourceScope)
			}
		}
	}
	return r
}
