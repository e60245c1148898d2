package cluster

import (
	"context"
	"sync"

	"github.com/covey-cdn/covey/api"
)

// A recall takes back the spare copies of a response that its holder has replaced while it was fresh, as after a
// reload. Unlike a purge it may be lost: the copies are then served until they expire, as HTTP allows.

const maxRecalls = 1 << 12

// AllowsSpares reports whether the cluster's placement lets this edge keep copies of what others hold.
func (n *Node) AllowsSpares() bool { return n.spares.Load() }

func (r *reports) Outdated(id uint64) { offer(r.outdated, id) }

func (n *Node) recallOutdated() {
	for {
		var in api.InvalidateRequest
		select {
		case id := <-n.reports.outdated:
			in.Recalled = append(in.Recalled, id)
		case <-n.life.Done():
			return
		}
		for range len(n.reports.outdated) {
			in.Recalled = append(in.Recalled, <-n.reports.outdated)
		}
		ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
		v := n.view.Load()
		var calls sync.WaitGroup
		for _, e := range v.edges {
			if e != v.self && !e.failed.Load() {
				calls.Go(func() { _, _ = n.client(e).Invalidate(ctx, &in) })
			}
		}
		calls.Wait()
		cancel()
	}
}

func (n *Node) recalled(objects []uint64) {
	for _, id := range objects {
		if n.Store.RemoveSpares(id); n.Recalled != nil {
			n.Recalled(id)
		}
	}
}
