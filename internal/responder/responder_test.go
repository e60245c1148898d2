package responder

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func TestResponder(t *testing.T) {
	v4, v6, other := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("192.0.2.9")
	r, err := Listen("127.0.0.1:0", Zone{
		Servers: []string{"ns.test"}, TTL: 30 * time.Second,
		Serves: func(host string) bool { return strings.HasSuffix(host, ".site.test") || host == "one.test" },
		Steer: func(q Query) Answer {
			return Answer{Addresses: map[string][]netip.Addr{"www.site.test": {v4, v4, v6}, "new.site.test": {other}}[q.Host]}
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for _, network := range []string{"udp", "tcp"} {
		for _, c := range []struct {
			name   string
			kind   uint16
			rcode  int
			answer string
		}{
			{"wWw.Site.test.", dns.TypeA, dns.RcodeSuccess, "wWw.Site.test. 30 IN A 192.0.2.1"},
			{"www.site.test.", dns.TypeAAAA, dns.RcodeSuccess, "www.site.test. 30 IN AAAA 2001:db8::1"},
			{"new.site.test.", dns.TypeA, dns.RcodeSuccess, "new.site.test. 30 IN A 192.0.2.9"},
			{"www.site.test.", dns.TypeNS, dns.RcodeSuccess, "www.site.test. 30 IN NS ns.test."},
			{"new.site.test.", dns.TypeAAAA, dns.RcodeSuccess, ""},
			{"www.site.test.", dns.TypeHTTPS, dns.RcodeSuccess, ""},
			{"www.site.test.", dns.TypeAXFR, dns.RcodeRefused, ""},
			{"down.site.test.", dns.TypeA, dns.RcodeServerFailure, ""},
			{"site.test.", dns.TypeA, dns.RcodeSuccess, ""},
			{"site.test.", dns.TypeCAA, dns.RcodeSuccess, ""},
			{"site.test.", dns.TypeNS, dns.RcodeSuccess, "site.test. 30 IN NS ns.test."},
			{"_dmarc.One.test.", dns.TypeTXT, dns.RcodeSuccess, ""},
			{"a.b.one.test.", dns.TypeA, dns.RcodeSuccess, ""},
			{"a.one.test.", dns.TypeSOA, dns.RcodeSuccess, ""},
			{"a.one.test.", dns.TypeNS, dns.RcodeSuccess, ""},
			{"test.", dns.TypeSOA, dns.RcodeRefused, ""},
			{"other.test.", dns.TypeA, dns.RcodeRefused, ""},
		} {
			query := new(dns.Msg).SetQuestion(c.name, c.kind).SetEdns0(4096, false)
			reply, _, err := (&dns.Client{Net: network, Timeout: time.Minute}).Exchange(query, r.Addr())
			if err != nil {
				t.Fatal(err)
			}
			var answer []string
			for _, record := range reply.Answer {
				answer = append(answer, strings.Fields(record.String())...)
			}
			found := c.rcode == dns.RcodeSuccess
			if reply.Rcode != c.rcode || strings.Join(answer, " ") != c.answer || reply.Authoritative != found ||
				reply.RecursionAvailable || reply.IsEdns0() == nil || (len(reply.Ns) == 1) != (found && c.answer == "") {
				t.Errorf("%s %s over %s:\n%v", c.name, dns.TypeToString[c.kind], network, reply)
			}
		}
	}
}
