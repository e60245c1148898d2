package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/miekg/dns"

	"github.com/covey-cdn/covey/bench/internal/launch"
)

// machines is a cluster whose nodes are processes of their own: any coordinator, and then the edges.
type machines struct {
	launch.Group
	subnet launch.Subnet
	edges  int
	// caches are the folders that hold cached bodies.
	caches []string
}

// addMachines gives a stage its machines, on which nothing runs yet.
func (s *stage) addMachines() *machines {
	s.machines = &machines{Group: launch.Group{Log: os.Stderr}, subnet: launch.NewSubnet(), edges: s.edges}
	return s.machines
}

// startCoveyMachines changes no default but for the addresses, the memory and the system's own features.
func startCoveyMachines(s *stage, origin string) (cluster, error) {
	m := s.addMachines()
	c := launch.Cluster{Covey: s.covey, Subnet: m.subnet, Coordinator: []string{"--placement", s.placement}}
	if s.steered {
		file := filepath.Join(s.folder, "coordinator.yaml")
		if err := os.WriteFile(file, fmt.Appendf(nil, "sites: [{hosts: ['*.%s'], origins: ['http://%s']}]\n", domain, origin), 0o600); err != nil {
			return nil, err
		}
		c.Coordinator = append(c.Coordinator, "--config", file, "--dns-listen", m.subnet.Addr(launch.CoordinatorNode, launch.DNSPort))
	}
	for i, addr := range m.addrs() {
		c.Edges = append(c.Edges, []string{
			"--origin", "http://" + origin, "--memory", fmt.Sprint(cmp.Or(s.memory, s.cacheBytes), "B"), "--listen", m.subnet.Addr(i, launch.HTTPPort),
			"--tls-listen", addr, "--public-address", addr, "--tls-cert", s.certificate.CertFile, "--tls-key", s.certificate.KeyFile,
			fmt.Sprint("--page-pull=", s.pagePull), fmt.Sprint("--prefetch=", s.prefetch), fmt.Sprint("--early-hints=", s.hints),
		})
		if s.memory > 0 {
			data, err := os.MkdirTemp(s.folder, "edge")
			if err != nil {
				return nil, err
			}
			c.Edges[i], m.caches = append(c.Edges[i], "--data-dir", data, "--disk", fmt.Sprint(s.cacheBytes, "B")), append(m.caches, data)
		}
	}
	if err := m.Cluster(s.life, c); err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

func (m *machines) addrs() (addrs []string) {
	for i := range m.edges {
		addrs = append(addrs, m.subnet.Addr(i, launch.TLSPort))
	}
	return addrs
}

// home returns the edge that the coordinator's DNS responder names first for a host.
func (m *machines) home(ctx context.Context, host string) (string, error) {
	reply, err := dns.ExchangeContext(ctx, new(dns.Msg).SetQuestion(dns.Fqdn(host), dns.TypeA), m.subnet.Addr(launch.CoordinatorNode, launch.DNSPort))
	if err != nil {
		return "", err
	}
	for _, record := range reply.Answer {
		if a, ok := record.(*dns.A); ok {
			if addr := net.JoinHostPort(a.A.String(), fmt.Sprint(launch.TLSPort)); slices.Contains(m.addrs(), addr) {
				return addr, nil
			}
		}
	}
	return "", fmt.Errorf("DNS names no edge for %s: %s", host, dns.RcodeToString[reply.Rcode])
}

func (*machines) counts() counts               { return counts{} }
func (*machines) settle(context.Context) error { return nil }
func (m *machines) close()                     { m.Stop() }
