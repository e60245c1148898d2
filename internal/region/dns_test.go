package region_test

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

// networks have each region's visitors, and its public address as their first.
var networks = map[string]netip.Prefix{
	"us": netip.MustParsePrefix("192.0.2.0/24"), "eu": netip.MustParsePrefix("198.51.100.0/24"), "ap": netip.MustParsePrefix("203.0.113.0/24"),
}

func withResponders(cfg *config.Config) {
	cfg.EdgeDNSListen, cfg.PublicAddress = "127.0.0.1:0", networks[cfg.Region].Addr().String()+":443"
	for i, r := range cfg.Regions {
		cfg.Regions[i].Networks = []netip.Prefix{networks[r.Name]}
	}
}

// awaitDNS waits until the responders send each region's visitors to a region that is wanted. They may never give
// no address.
func (f *faults) awaitDNS(what string, wanted func(from, to string) bool) {
	for _, name := range f.running() {
		s := f.In(name)
		for _, edge := range s.Cluster.Edges() {
			for from, subnet := range networks {
				s.Await("DNS in "+name+" sends the visitors of "+from+" to "+what, func() bool {
					got := scenario.Resolve(f.t, edge.Addrs().DNS, scenario.Host, dns.TypeA, subnet.String())
					to := slices.IndexFunc(f.Names(), func(to string) bool { return networks[to].Addr().String() == got.Addresses })
					if to < 0 {
						f.t.Fatalf("DNS in %s answers %+v", name, got)
					}
					return wanted(from, f.Names()[to])
				})
			}
		}
	}
}
