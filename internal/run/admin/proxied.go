package admin

import (
	"net"
	"net/netip"
	"slices"

	"github.com/pires/go-proxyproto"

	"github.com/covey-cdn/covey/internal/config"
)

// Reload applies proxy_protocol and trusted_proxies to the connections that come from now on.
func (s *Server) Reload(cfg *config.Config) {
	var proxies []netip.Prefix
	if cfg.ProxyProtocol {
		proxies = cfg.TrustedProxies
	}
	s.proxies.Store(&proxies)
}

// proxied lets a balancer begin its health checks with the PROXY protocol header that it sends to the public ports.
// The address in it opens nothing here.
func (s *Server) proxied(ln net.Listener) net.Listener {
	return &proxyproto.Listener{Listener: ln, ConnPolicy: func(conn proxyproto.ConnPolicyOptions) (proxyproto.Policy, error) {
		sender := conn.Upstream.(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("")
		if slices.ContainsFunc(*s.proxies.Load(), func(p netip.Prefix) bool { return p.Contains(sender) }) {
			return proxyproto.USE, nil
		}
		return proxyproto.SKIP, nil
	}}
}
