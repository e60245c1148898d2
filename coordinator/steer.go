package coordinator

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/steer"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/responder"
	"github.com/covey-cdn/covey/placement"
)

// steering is how browsers are led to a site's home edges.
type steering struct {
	homes *steer.Homes // guarded by the coordinator's lock
	sites atomic.Pointer[config.Matcher]
	dns   *responder.Responder // nil unless asked for
}

func (c *Coordinator) startDNS() (err error) {
	if c.cfg.DNSListen == "" {
		return nil
	}
	if err := c.Reload(&c.cfg); err != nil {
		return err
	}
	relay := &responder.Relay{Nodes: c.nodes, Members: func() gossip.Members {
		members, _ := c.gossip.Members()
		return members
	}}
	addresses := func(host string) (homes, others []netip.Addr) {
		out, _ := edgeService{c: c}.Steer(c.life, &api.SteerRequest{Host: host})
		if len(out.GetHomes())+len(out.GetOthers()) == 0 {
			return relay.Addresses(host) // It stands by, or the edges have yet to link.
		}
		return responder.Parse(out.Homes), responder.Parse(out.Others)
	}
	c.steering.dns, err = responder.Listen(c.cfg.DNSListen, responder.Zone{
		Serves:    func(host string) bool { return c.steering.sites.Load().Site(host) != nil },
		Addresses: addresses, Servers: c.cfg.DNSServers, TTL: c.cfg.DNSTTL, MostAddresses: c.cfg.DNSAddresses,
	})
	if err != nil {
		return fmt.Errorf("dns_listen: %w", err)
	}
	return nil
}

// Reload makes cfg's sites those that the DNS responder answers for, and takes its regions.
func (c *Coordinator) Reload(cfg *config.Config) error {
	sites := cfg.Matcher()
	if c.cfg.DNSListen != "" && len(sites.Sites()) == 0 {
		return errors.New("dns_listen: there is no name to answer for; list sites in the configuration file")
	}
	c.steering.sites.Store(sites)
	c.inForce.Store(cfg)
	c.world.Reload(cfg)
	return nil
}

// DNSAddr returns the address of the DNS responder, or "" if there is none.
func (c *Coordinator) DNSAddr() string {
	if c.steering.dns == nil {
		return ""
	}
	return c.steering.dns.Addr()
}

func (c *Coordinator) countSiteView(v *api.View, now time.Time) {
	c.steering.homes.Viewed(siteOf(v.Name), v.Page, int(v.Count), now)
}

// siteOf leaves the port out of a name's site, since DNS knows none.
func siteOf(name string) uint64 {
	host, _, _ := strings.Cut(name, "/")
	if bare, _, err := net.SplitHostPort(host); err == nil {
		host = bare
	}
	return placement.Site(host)
}

// steerable lists the edges that browsers can be sent to.
func (c *Coordinator) steerable() (edges []string) {
	if c.term == nil {
		return nil
	}
	for id, s := range c.term.sessions {
		if s.ready() && !s.member.Draining && s.member.PublicAddress != "" {
			edges = append(edges, id)
		}
	}
	return edges
}

func (e edgeService) Steer(_ context.Context, in *api.SteerRequest) (*api.SteerResponse, error) {
	c := e.c
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer c.mu.Unlock()
	out, edges, site := new(api.SteerResponse), c.steerable(), siteOf(in.Host)
	c.steering.homes.Asked(site, time.Now())
	homes := c.steering.homes.Of(site, edges, time.Now())
	for _, id := range edges {
		if public := c.term.sessions[id].member.PublicAddress; slices.Contains(homes, id) {
			out.Homes = append(out.Homes, public)
		} else {
			out.Others = append(out.Others, public)
		}
	}
	return out, nil
}

// homeAddress keeps a browser where it is if that is one of the site's homes.
func (c *Coordinator) homeAddress(host, asker string, now time.Time) string {
	homes := c.steering.homes.Of(siteOf(host), c.steerable(), now)
	if len(homes) == 0 {
		return ""
	}
	home := asker
	if !slices.Contains(homes, asker) {
		slices.Sort(homes)
		home = homes[placement.ID(asker+host)%uint64(len(homes))]
	}
	return c.term.sessions[home].member.PublicAddress
}
