package launch

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
)

// The ports of a node. They are below those that Linux gives to connections.
const (
	// PeerPort and grpcPort take the requests of other nodes.
	PeerPort = 17001 + iota
	grpcPort
	gossipPort
	adminPort
	HTTPPort
	TLSPort
	DNSPort
	RegionPort
)

// Subnet is a part of loopback in which each node of a system has an address, as it would have a machine.
type Subnet struct{ second, third byte }

// CoordinatorNode is the coordinator's number. Edges count from 0.
const CoordinatorNode = 250

// NewSubnet picks one at random, so that systems can run side by side.
func NewSubnet() Subnet { return Subnet{1 + rand.N[byte](254), rand.N[byte](255)} }

// IP returns a node's address.
func (s Subnet) IP(node int) netip.Addr {
	return netip.AddrFrom4([4]byte{127, s.second, s.third, byte(node + 1)})
}

// Addr returns a node's address with a port.
func (s Subnet) Addr(node int, port uint16) string {
	return netip.AddrPortFrom(s.IP(node), port).String()
}

var byteCount = regexp.MustCompile(`\bbytes_(?:acked|received):(\d+)`)

// BytesBetweenNodes returns what the nodes' open connections to each other have carried, both ways,
// as the kernel counts it. Gossip is not in it.
func (s Subnet) BytesBetweenNodes(ctx context.Context) (total int64, err error) {
	filter := fmt.Sprintf("src %s/24 and ( sport = :%d or sport = :%d )", s.IP(-1), PeerPort, grpcPort)
	sockets, err := exec.CommandContext(ctx, "ss", "--no-header", "--oneline", "--numeric", "--tcp", "--info", "state", "established", filter).Output()
	if err != nil {
		return 0, fmt.Errorf("ss, of the package iproute2: %w", err)
	}
	for line := range strings.Lines(string(sockets)) {
		var queued int
		var local, remote string
		if _, err := fmt.Sscan(line, &queued, &queued, &local, &remote); err != nil {
			return 0, fmt.Errorf("ss printed %q: %w", line, err)
		}
		if host, _, _ := strings.Cut(local, ":"); strings.HasPrefix(remote, host+":") {
			continue // A node is talking to itself.
		}
		for _, count := range byteCount.FindAllStringSubmatch(line, -1) {
			n, _ := strconv.ParseInt(count[1], 10, 64)
			total += n
		}
	}
	return total, nil
}
