package coordinator

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/steering"
	"github.com/covey-cdn/covey/placement"
)

func (c *Coordinator) startSteering() (err error) {
	if err := c.takeSites(&c.cfg); err != nil {
		return err
	}
	c.steering, err = steering.New(&c.cfg, steering.Options{
		World: c.world, Gossip: c.gossip, Nodes: c.nodes, Folder: c.folder, Log: c.log,
		ListenKey: "dns_listen", Listen: c.cfg.DNSListen,
		Serves: func(host string) bool { return c.sites.Load().Site(host) != nil },
		Lead:   edgeService{c: c}.Steer,
	})
	if err != nil {
		return err
	}
	return c.steering.Start()
}

func (c *Coordinator) takeSites(cfg *config.Config) error {
	sites := cfg.Matcher()
	if c.cfg.DNSListen != "" && len(sites.Sites()) == 0 {
		return errors.New("dns_listen: there is no name to answer for; list sites in the configuration file")
	}
	c.sites.Store(sites)
	return nil
}

// Reload makes cfg's sites those that the DNS responder answers for, and takes its regions.
func (c *Coordinator) Reload(cfg *config.Config) error {
	if err := c.takeSites(cfg); err != nil {
		return err
	}
	if err := c.steering.Reload(cfg); err != nil {
		return err
	}
	c.inForce.Store(cfg)
	c.world.Reload(cfg)
	return nil
}

// DNSAddr returns the address of the DNS responder, or "" if there is none.
func (c *Coordinator) DNSAddr() string { return c.steering.Addr() }

// DrainRegion takes a region out of DNS, or puts it back.
func (c *Coordinator) DrainRegion(ctx context.Context, in *api.DrainRequest) (*api.DrainResponse, error) {
	return c.steering.Drain(ctx, in)
}

func (c *Coordinator) countSiteView(v *api.View, now time.Time) {
	c.homes.Viewed(siteOf(v.Name), v.Page, int(v.Count), now)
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
	c.homes.Asked(site, time.Now())
	homes := c.homes.Of(site, edges, time.Now())
	for _, id := range edges {
		if public := c.term.sessions[id].member.PublicAddress; slices.Contains(homes, id) {
			out.Homes = append(out.Homes, public)
		} else {
			out.Others = append(out.Others, public)
		}
	}
	out.Lost = len(edges) == 0 && !slices.ContainsFunc(c.members().Edges(), c.term.awaits)
	return out, nil
}

// awaits reports whether an edge has yet to join this term, which says nothing against its health.
func (t *term) awaits(edge *api.Member) bool {
	if s := t.sessions[edge.Id]; s != nil {
		return !s.ready()
	}
	d := t.departed[edge.Id]
	return d == nil || d.member.StartedUnixNano < edge.StartedUnixNano
}

// homeAddress keeps a browser where it is if that is one of the site's homes.
func (c *Coordinator) homeAddress(host, asker string, now time.Time) string {
	homes := c.homes.Of(siteOf(host), c.steerable(), now)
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
