package cluster

import (
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

// disk is the store's as the cluster sees it: none, if capacity is not counted in bytes.
func (n *Node) disk() store.Disk {
	if n.reports.countsObjects {
		return store.Disk{}
	}
	return n.Store.Disk()
}

func diskStatus(d store.Disk) *api.DiskStatus {
	if d == (store.Disk{}) {
		return nil
	}
	return &api.DiskStatus{Capacity: d.Capacity, Used: d.Used, Entries: d.Entries, Degraded: d.Degraded}
}

// followDisk tells the other edges when a device is lost, so that fewer objects hash to this one.
func (n *Node) followDisk() {
	for range wait.Ticks(n.life, time.Second) {
		if capacity := n.disk().Capacity; capacity != n.gossip.Self().GetDiskCapacity() {
			n.gossip.Update(func(m *api.Member) { m.DiskCapacity = &capacity })
		}
	}
}
