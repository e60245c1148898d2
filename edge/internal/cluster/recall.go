package cluster

import (
	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
)

// A recall takes back the spare copies of a response that its holder has replaced while it was fresh, as after a
// reload. Unlike a purge it may be lost: the copies are then served until they expire, as HTTP allows.

const maxRecalls = 1 << 12

// AllowsSpares reports whether the cluster's placement lets this edge keep copies of what others hold.
func (n *Node) AllowsSpares() bool { return n.spares.Load() }

func (r *reports) Outdated(id uint64) { wait.Offer(r.outdated, id) }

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
		n.tellPeers(&in)
	}
}

func (n *Node) recalled(objects []uint64) {
	for _, id := range objects {
		if n.Store.RemoveSpares(id); n.Recalled != nil {
			n.Recalled(id)
		}
	}
}
