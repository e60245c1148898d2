package steering

import (
	"cmp"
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

func (s *Steering) amongRegions(q responder.Query) responder.Answer {
	return choose(s.atlas.Load().rank(q.Client, q.Resolver), q.IPv6, func(name string) candidate { return s.candidate(name, q.Host) })
}

// A candidate is a region as a responder sees it. The zero value is one that is down.
type candidate struct {
	// known are its edges, as far as this node knows without waiting.
	known *api.SteerResponse
	// ask has another region say which are the host's homes. It may take a round trip, and return nil.
	ask     func() *api.SteerResponse
	drained bool
}

func (s *Steering) candidate(name, host string) candidate {
	if name == s.o.World.Name() {
		return candidate{known: s.own.of(host), drained: s.o.members().Drained()}
	}
	link := s.o.World.Link(name)
	if link == nil {
		return candidate{}
	}
	health := link.Health()
	if !health.Serving() {
		return candidate{}
	}
	return candidate{
		known: &api.SteerResponse{Others: health.Report.PublicAddresses}, drained: health.Report.Drained,
		ask: func() *api.SteerResponse { return s.remote.of(s.jobs.Life, link, host) },
	}
}

// edges does not wait for a region that lacks the family. Without IPv6 anywhere, an AAAA query would otherwise take a
// round trip to each region in turn.
func (c candidate) edges(ipv6 bool) (*api.SteerResponse, fitness) {
	edges := c.known
	if c.ask != nil && len(ofFamily(edges, ipv6)) > 0 {
		edges = cmp.Or(c.ask(), edges)
	}
	switch {
	case edges == nil:
		return nil, down
	case edges.Lost:
		return edges, lost
	case c.drained:
		return edges, drained
	}
	return edges, healthy
}

// choose names the first of the fittest regions that have an address of the family. It passes over a region that
// lacks the family, because a resolver would give that region's empty answer to the clients of all others too.
func choose(ranking []choice, ipv6 bool, find func(region string) candidate) responder.Answer {
	var best responder.Answer
	var otherFamily []netip.Addr
	bestFitness, otherFitness := down, down
	for _, c := range ranking {
		best.Scope = c.scope // The regions that are passed over have a part in the answer too.
		edges, f := find(c.region).edges(ipv6)
		if addrs := ofFamily(edges, ipv6); len(addrs) > 0 && f < bestFitness {
			best.Addresses, bestFitness = addrs, f
		} else if addrs := ofFamily(edges, !ipv6); len(addrs) > 0 && f < otherFitness {
			otherFamily, otherFitness = addrs, f
		}
		if bestFitness == healthy {
			break
		}
	}
	// Most visitors can do without IPv6, so it is no reason to name a drained region. They cannot do without IPv4.
	if bestFitness == down || ipv6 && otherFitness < bestFitness {
		return responder.Answer{Addresses: otherFamily}
	}
	return best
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
