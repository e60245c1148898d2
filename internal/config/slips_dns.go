package config

import "net/netip"

// steering finds a server that DNS would silently leave out, or that would not answer. Both depend on flags that
// differ from node to node, so a check of their shared file says nothing.
func (r *review) steering(cfg *Config, role Role) {
	if !role.Edge {
		return
	}
	if len(cfg.Regions) == 0 {
		if cfg.DNSListen != "" && !role.Cluster {
			r.atKey("dns_listen", "serve answers DNS queries only as one of several regions, and there are none")
		}
		return
	}
	steered := cfg.DNSListen+cfg.EdgeDNSListen != "" || len(cfg.DNSServers) > 0
	if public, err := netip.ParseAddrPort(cfg.PublicAddress); steered && (err != nil || public.Addr().IsUnspecified()) {
		r.atKey("public_address", "DNS will send no visitor here; give the IP address and port at which they reach this node")
	}
}
