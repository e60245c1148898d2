package steering

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
)

const (
	// A leader that fails to answer within askTimeout is left alone for askPause.
	askTimeout = 250 * time.Millisecond
	askPause   = time.Second
	// maxHosts bounds the homes that are remembered, since a wildcard has any number of names.
	maxHosts = 1 << 12
)

// ownEdges finds a host's edges in the node's own cluster. It gives the leader's answer. Without one, it gives those
// of the host's last homes that gossip shows to be alive, and the other live edges.
type ownEdges struct {
	o *Options

	mu     sync.Mutex
	failed time.Time
	homes  map[string][]string
}

func (e *ownEdges) of(host string) *api.SteerResponse {
	members := e.o.members()
	led := e.ask(members, host)
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(addressesOf(led)) > 0 {
		if e.homes == nil || len(e.homes) == maxHosts {
			e.homes = map[string][]string{}
		}
		e.homes[host] = led.Homes
		return led
	}
	out := &api.SteerResponse{Lost: led.GetLost()}
	for _, m := range members.Edges() {
		switch {
		case m.Draining:
		case slices.Contains(e.homes[host], m.PublicAddress):
			out.Homes = append(out.Homes, m.PublicAddress)
		default:
			out.Others = append(out.Others, m.PublicAddress)
		}
	}
	return out
}

// ask returns nil if no leader answers.
func (e *ownEdges) ask(members gossip.Members, host string) *api.SteerResponse {
	in := &api.SteerRequest{Host: host}
	if e.o.Lead != nil {
		if out, err := e.o.Lead(context.Background(), in); err == nil {
			return out
		}
	}
	e.mu.Lock()
	paused := time.Since(e.failed) < askPause
	e.mu.Unlock()
	coordinators := members.Coordinators()
	if paused || len(coordinators) == 0 || coordinators[0].Term == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	out, err := api.NewCoordinatorServiceClient(e.o.Nodes.Conn(coordinators[0].GrpcAddress)).Steer(ctx, in)
	if err != nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.failed = time.Now()
	}
	return out
}
