package membership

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
func (l *List) Failed(p Peer) {
	v := l.View()
	e := v.Find(placement.ID(p.ID))
	if e == nil || e == v.Self || e.PeerAddress != p.Addr || !e.failed.CompareAndSwap(false, true) {
		return
	}
	l.Bypasses.Inc()
	l.Log.Warn("bypassing a peer", "peer", p.ID)
	l.Jobs.Go(func() { l.awaitRecovery(e) })
}

func (l *List) awaitRecovery(e *Edge) {
	if time.Since(e.recovered) < relapseWindow {
		e.bypass = min(2*e.bypass, longestBypass)
	} else {
		e.bypass = firstBypass
	}
	for pause := e.bypass; l.Jobs.Sleep(pause); pause = firstBypass {
		if now := l.View().Find(e.Key); now == nil || now.health != e.health {
			return
		}
		ctx, cancel := context.WithTimeout(l.Jobs.Life, l.PeerTimeout)
		_, err := l.Client(e).Inspect(ctx, new(api.InspectRequest))
		cancel()
		if err == nil {
			l.Log.Info("a peer answers again", "peer", e.Id)
			e.recovered = time.Now()
			e.failed.Store(false)
			return
		}
	}
}
