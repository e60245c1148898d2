package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

const (
	// A failed peer is left alone for firstBypass, doubled each time that it
	// fails again within relapseWindow of coming back.
	firstBypass   = time.Second
	longestBypass = 16 * time.Second
	relapseWindow = 30 * time.Second
)

type health struct {
	failed atomic.Bool
	// Only whoever set failed touches these.
	bypass    time.Duration
	recovered time.Time
}

// Failed takes a peer out of use at once, until it answers a probe. Its objects
// are hashed over the other edges meanwhile.
func (n *Node) Failed(p Peer) {
	v := n.view.Load()
	e := v.find(placement.ID(p.ID))
	if e == nil || e == v.self || e.PeerAddress != p.Addr || !e.failed.CompareAndSwap(false, true) {
		return
	}
	n.metrics.bypasses.Inc()
	n.Log.Warn("bypassing a peer", "peer", p.ID)
	n.spawn(func() { n.awaitRecovery(e) })
}

func (n *Node) awaitRecovery(e *edge) {
	if time.Since(e.recovered) < relapseWindow {
		e.bypass = min(2*e.bypass, longestBypass)
	} else {
		e.bypass = firstBypass
	}
	for pause := e.bypass; n.sleep(pause); pause = firstBypass {
		if now := n.view.Load().find(e.key); now == nil || now.health != e.health {
			return
		}
		ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
		_, err := n.client(e).Inspect(ctx, new(api.InspectRequest))
		cancel()
		if err == nil {
			n.Log.Info("a peer answers again", "peer", e.Id)
			e.recovered = time.Now()
			e.failed.Store(false)
			return
		}
	}
}
