package responder

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/rpc"
)

const (
	// A leader that fails to answer within askTimeout is left alone for askPause.
	askTimeout = 250 * time.Millisecond
	askPause   = time.Second
	// maxHosts bounds the homes that are remembered, since a wildcard has any number of names.
	maxHosts = 1 << 12
)

// A Relay finds addresses for a node that does not lead. It gives the leader's answer. Without one, it
// gives those of a host's last homes that gossip shows to be alive, and the other live edges.
type Relay struct {
	Nodes   *rpc.Pool
	Members func() gossip.Members

	mu     sync.Mutex
	failed time.Time
	homes  map[string][]netip.Addr
}

// Addresses is for Zone.
func (r *Relay) Addresses(host string) (homes, others []netip.Addr) {
	members := r.Members()
	out := r.ask(members.Coordinators(), host)
	homes, others = Parse(out.GetHomes()), Parse(out.GetOthers())
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(homes)+len(others) > 0 {
		if r.homes == nil || len(r.homes) == maxHosts {
			r.homes = map[string][]netip.Addr{}
		}
		r.homes[host] = homes
		return homes, others
	}
	for _, m := range members.Edges() {
		switch addr := Parse([]string{m.PublicAddress}); {
		case addr == nil || m.Draining:
		case slices.Contains(r.homes[host], addr[0]):
			homes = append(homes, addr...)
		default:
			others = append(others, addr...)
		}
	}
	return homes, others
}

// ask returns nil if no leader answers.
func (r *Relay) ask(coordinators gossip.Members, host string) *api.SteerResponse {
	r.mu.Lock()
	paused := time.Since(r.failed) < askPause
	r.mu.Unlock()
	if paused || len(coordinators) == 0 || coordinators[0].Term == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	out, err := api.NewCoordinatorServiceClient(r.Nodes.Conn(coordinators[0].GrpcAddress)).Steer(ctx, &api.SteerRequest{Host: host})
	if err != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.failed = time.Now()
	}
	return out
}

// Parse returns the IP addresses among edges' public addresses. A name will do for Alt-Svc only.
func Parse(public []string) (addrs []netip.Addr) {
	for _, text := range public {
		if p, err := netip.ParseAddrPort(text); err == nil && !p.Addr().Unmap().IsUnspecified() {
			addrs = append(addrs, p.Addr().Unmap())
		}
	}
	return addrs
}
