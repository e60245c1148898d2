package cluster

import (
	"fmt"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/responder"
)

// listenDNS has the edge answer for its sites as the leader does, and go on when there is none.
func listenDNS(n *Node, cfg *config.Config) (*responder.Responder, error) {
	if cfg.EdgeDNSListen == "" {
		return nil, nil
	}
	relay := &responder.Relay{Nodes: n.Members.Pool, Members: n.Members.Nodes}
	r, err := responder.Listen(cfg.EdgeDNSListen, responder.Zone{
		Serves: func(host string) bool {
			_, err := n.NameOf("http://" + host + "/")
			return err == nil
		},
		Addresses: relay.Addresses, Servers: cfg.DNSServers, TTL: cfg.DNSTTL, MostAddresses: cfg.DNSAddresses,
	})
	if err != nil {
		return nil, fmt.Errorf("edge_dns_listen: %w", err)
	}
	return r, nil
}
