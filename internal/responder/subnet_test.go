package responder

import (
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func TestClientSubnetOnTheWire(t *testing.T) {
	listen := func(bySubnet bool) string {
		r, err := Listen("127.0.0.1:0", Zone{
			BySubnet: bySubnet, Serves: func(string) bool { return true },
			Steer: func(q Query) Answer {
				if q.Client.Is4() {
					return Answer{Addresses: []netip.Addr{q.Client}, Scope: 20}
				}
				return Answer{Addresses: []netip.Addr{q.Resolver}, Scope: 40}
			},
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { r.Close() })
		return r.Addr()
	}
	with, without := listen(true), listen(false)
	const v4, v6 = "\x00\x01\x18\x00\xc6\x33\x64", "\x00\x02\x20\x00\x20\x01\x0d\xb8"
	for _, c := range []struct {
		name, server string
		kind         uint16
		options      []string
		rcode        int
		answer, echo string
	}{
		{"IPv4", with, dns.TypeA, []string{v4}, 0, "198.51.100.0", "198.51.100.0/24/20"},
		{"IPv6", with, dns.TypeA, []string{v6}, 0, "127.0.0.1", "[2001:db8::]/32/40"},
		{"no option", with, dns.TypeA, nil, 0, "127.0.0.1", ""},
		{"an empty prefix", with, dns.TypeA, []string{"\x00\x01\x00\x00"}, 0, "127.0.0.1", "0.0.0.0/0/0"},
		{"no family", with, dns.TypeA, []string{"\x00\x00\x00\x00"}, 0, "127.0.0.1", "0.0.0.0/0/0"},
		{"no such address", with, dns.TypeAAAA, []string{v4}, 0, "", "198.51.100.0/24/0"},
		{"no such type", with, dns.TypeMX, []string{v4}, 0, "", "198.51.100.0/24/0"},
		{"a refusal", with, dns.TypeAXFR, []string{v4}, dns.RcodeRefused, "", "198.51.100.0/24/0"},
		{"bits beyond the prefix", with, dns.TypeA, []string{"\x00\x01\x14\x00\xc6\x33\x64"}, dns.RcodeFormatError, "", ""},
		{"too long a prefix", with, dns.TypeA, []string{"\x00\x01\x21\x00\xc6\x33\x64\x00\x00"}, dns.RcodeFormatError, "", ""},
		{"an unknown family", with, dns.TypeA, []string{"\x00\x03\x08\x00\xc6"}, dns.RcodeFormatError, "", ""},
		{"two options", with, dns.TypeA, []string{v4, v6}, dns.RcodeFormatError, "", ""},
		{"no regions", without, dns.TypeA, []string{v4}, 0, "127.0.0.1", ""},
	} {
		query := new(dns.Msg).SetQuestion("a.test.", c.kind).SetEdns0(1232, false)
		for _, option := range c.options {
			query.IsEdns0().Option = append(query.IsEdns0().Option, &dns.EDNS0_LOCAL{Code: dns.EDNS0SUBNET, Data: []byte(option)})
		}
		reply, _, err := (&dns.Client{Timeout: time.Minute}).Exchange(query, c.server)
		if err != nil {
			t.Fatal(c.name, err)
		}
		var answer, echo string
		for _, record := range reply.Answer {
			answer += dns.Field(record, 1)
		}
		if edns := reply.IsEdns0(); edns != nil && len(edns.Option) > 0 {
			echo = edns.Option[0].String()
		}
		if reply.Rcode != c.rcode || answer != c.answer || echo != c.echo {
			t.Errorf("%s:\n%v", c.name, reply)
		}
	}
}
