package gossip

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

// maxDials bounds the seeds, and the lost nodes, tried in one round: a DNS name
// may stand for the whole cluster.
const maxDials = 4

// parseSeeds gives each seed a port.
func parseSeeds(join []string) ([]string, error) {
	seeds := make([]string, len(join))
	for i, seed := range join {
		var err error
		if seeds[i], err = config.ParseSeed(seed); err != nil {
			return nil, fmt.Errorf("join: %w", err)
		}
	}
	return seeds, nil
}

// Seek asks for a prompt look for a coordinator, when none of those known answers.
func (g *Gossip) Seek() { wait.Signal(g.seek) }

// keepJoined dials, for as long as the node runs, the addresses that should be
// in the cluster and are not. Nothing else would end a partition.
func (g *Gossip) keepJoined(ctx context.Context) {
	err := g.join(ctx, false)
	g.tried()
	warned := false
	for {
		members, _ := g.Members()
		alone := len(members) <= 1
		if alone && err != nil && !warned && ctx.Err() == nil {
			g.log.Warn("cannot join the cluster yet; if the seed is up, check that cluster_name and the secret match", "error", err)
		}
		warned = alone && (warned || err != nil)

		pause := g.env.rejoinInterval / 5
		if !wait.Out(ctx, pause/2+rand.N(pause), nil) {
			return
		}
		seeking := len(g.seek) > 0
		if !alone && !seeking {
			seeking = !wait.Out(ctx, g.env.rejoinInterval-pause, g.seek)
		}
		if ctx.Err() != nil {
			return
		}
		select {
		case <-g.seek:
		default:
		}
		err = g.join(ctx, seeking)
	}
}

// join makes one round of dials. When seeking it includes the coordinators'
// addresses, where a restarted one may be waiting to be found.
func (g *Gossip) join(ctx context.Context, seeking bool) error {
	members, _ := g.Members()
	present := map[string]bool{}
	for _, m := range members {
		present[m.GossipAddress] = true
	}
	missing := func(addrs []string) []string {
		addrs = slices.DeleteFunc(addrs, func(addr string) bool { return present[addr] })
		rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
		return addrs[:min(len(addrs), maxDials)]
	}
	seeds, err := g.resolveSeeds(ctx)
	targets := slices.Concat(missing(seeds), missing(g.view.lostAddresses()))
	if seeking {
		for _, m := range members.Coordinators() {
			targets = append(targets, m.GossipAddress)
		}
	}
	slices.Sort(targets)
	targets = slices.Compact(targets)

	errs := make([]error, len(targets))
	wait.Each(targets, func(i int, addr string) {
		if _, err := g.list.Join([]string{addr}); err != nil {
			errs[i] = firstCause(err)
		} else {
			g.tried()
		}
	})
	return errors.Join(append(errs, err)...)
}

// firstCause takes the error out of memberlist's bulleted list of one.
func firstCause(err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		return cause
	}
	return err
}

// resolveSeeds looks all names up at once, since that of a stopped node may take the resolver's whole timeout.
func (g *Gossip) resolveSeeds(ctx context.Context) ([]string, error) {
	found, errs := make([][]string, len(g.seeds)), make([]error, len(g.seeds))
	wait.Each(g.seeds, func(i int, seed string) {
		host, port, _ := net.SplitHostPort(seed)
		addrs, err := resolve(ctx, g.env, host)
		errs[i] = err
		for _, addr := range addrs {
			found[i] = append(found[i], net.JoinHostPort(addr.String(), port))
		}
	})
	return slices.Concat(found...), errors.Join(errs...)
}
