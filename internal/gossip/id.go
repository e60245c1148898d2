package gossip

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/covey-cdn/covey/internal/config"
)

// DefaultID names a node after its machine and its gossip address.
func DefaultID(cfg *config.Config) string {
	_, port, _ := net.SplitHostPort(cfg.Gossip)
	if port == "0" {
		return hostToken() + "-" + strings.ToLower(rand.Text()[:6])
	}
	return Machine(cfg) + "-" + port
}

// Machine tells a node's host from its clones, and from the host's other
// addresses. The address is there as a digest, since clients are shown IDs.
func Machine(cfg *config.Config) string {
	host, _, _ := net.SplitHostPort(cfg.Gossip)
	host = cmp.Or(cfg.Advertise, host, "0.0.0.0")
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsUnspecified() {
		host = interfaceAddress()
	}
	if host == "127.0.0.1" || host == "localhost" {
		return hostToken()
	}
	sum := sha256.Sum256([]byte(host))
	return fmt.Sprintf("%s-%x", hostToken(), sum[:3])
}

// interfaceAddress returns the first address by which other machines could know this one.
func interfaceAddress() string {
	addrs, _ := net.InterfaceAddrs()
	for _, addr := range addrs {
		if network, ok := addr.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			return network.IP.String()
		}
	}
	return "localhost"
}

// hostToken is the machine's name, reduced to what an ID may contain.
func hostToken() string {
	host, _ := os.Hostname()
	host, _, _ = strings.Cut(strings.ToLower(host), ".")
	host = strings.Map(func(r rune) rune {
		if r == '-' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' {
			return r
		}
		return -1
	}, host)
	if host == "" {
		return "node"
	}
	return host
}
