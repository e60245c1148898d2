package steering

import (
	"net/netip"
	"slices"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/responder"
)

// fitness is how well a region can take visitors. A worse one is named only if there is no better.
type fitness int

const (
	healthy fitness = iota
	drained
	// lost means that its edges are alive only as far as gossip knows.
	lost
	down
)

func (s *Steering) withinCluster(q responder.Query) responder.Answer {
	return responder.Answer{Addresses: addressesOf(s.own.of(q.Host))}
}

// amongRegions names the nearest of the fittest regions that have an address of the family. It passes over a region
// that lacks the family, because a resolver would give that region's empty answer to the clients of all others too.
func (s *Steering) amongRegions(q responder.Query) responder.Answer {
	var best responder.Answer
	var otherFamily []netip.Addr
	bestFitness, otherFitness := down, down
	for _, c := range s.atlas.Load().rank(q.Client, q.Resolver) {
		best.Scope = c.scope // The regions that are passed over have a part in the answer too.
		edges, f := s.regionEdges(c.region, q.Host)
		if addrs := ofFamily(edges, q.IPv6); len(addrs) > 0 && f < bestFitness {
			best.Addresses, bestFitness = addrs, f
		} else if addrs := ofFamily(edges, !q.IPv6); len(addrs) > 0 && f < otherFitness {
			otherFamily, otherFitness = addrs, f
		}
		if bestFitness == healthy {
			break
		}
	}
	// Most visitors can do without IPv6, so it is no reason to name a drained region. They cannot do without IPv4.
	if bestFitness == down || q.IPv6 && otherFitness < bestFitness {
		return responder.Answer{Addresses: otherFamily}
	}
	return best
}

// regionEdges returns nil for a region that is down.
func (s *Steering) regionEdges(name, host string) (edges *api.SteerResponse, _ fitness) {
	var isDrained bool
	if name == s.o.World.Name() {
		edges, isDrained = s.own.of(host), s.o.members().Drained()
	} else if link := s.o.World.Link(name); link == nil {
		return nil, down
	} else if health := link.Health(); !health.Serving() {
		return nil, down
	} else if edges, isDrained = s.remote.of(s.jobs.Life, link, host), health.Report.Drained; edges == nil {
		edges = &api.SteerResponse{Others: health.Report.PublicAddresses}
	}
	switch {
	case edges.Lost:
		return edges, lost
	case isDrained:
		return edges, drained
	}
	return edges, healthy
}

// addressesOf returns the homes, or else the other edges.
func addressesOf(edges *api.SteerResponse) []netip.Addr {
	if homes := parse(edges.GetHomes()); len(homes) > 0 {
		return homes
	}
	return parse(edges.GetOthers())
}

// ofFamily is addressesOf for one family.
func ofFamily(edges *api.SteerResponse, ipv6 bool) (addrs []netip.Addr) {
	for _, public := range [][]string{edges.GetHomes(), edges.GetOthers()} {
		if addrs = slices.DeleteFunc(parse(public), func(a netip.Addr) bool { return a.Is6() != ipv6 }); len(addrs) > 0 {
			break
		}
	}
	return addrs
}

func parse(public []string) (addrs []netip.Addr) {
	for _, text := range public {
		if addr, ok := gossip.PublicIP(text); ok {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
