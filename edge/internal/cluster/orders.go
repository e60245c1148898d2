package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	pullers     = 4
	maxOrders   = 4096
	pullTimeout = 30 * time.Second
	// dropDelay is for the peers, which send requests here until they hear of the move.
	dropDelay = 2 * time.Second
)

// orders is the background work that the coordinator has given this edge.
type orders struct {
	n     *Node
	pulls chan *api.Order
	drops chan drop
}

type drop struct {
	objects []uint64
	due     time.Time
}

func newOrders(n *Node) orders {
	return orders{n: n, pulls: make(chan *api.Order, maxOrders), drops: make(chan drop, maxOrders)}
}

// add never waits: an order that is lost costs only locality.
func (o orders) add(given []*api.Order) {
	for _, order := range given {
		if order.Drop {
			wait.Offer(o.drops, drop{order.Objects, time.Now().Add(dropDelay)})
		} else {
			wait.Offer(o.pulls, order)
		}
	}
}

func (o orders) keepPulling() {
	for {
		select {
		case order := <-o.pulls:
			o.pull(order)
		case <-o.n.life.Done():
			return
		}
	}
}

func (o orders) pull(order *api.Order) {
	n := o.n
	for _, id := range order.Objects {
		n.Store.Promote(id)
		n.Store.Track(id) // The coordinator waits to hear of it.
	}
	objects := slices.DeleteFunc(order.Objects, n.Store.Holds)
	if len(objects) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(n.life, pullTimeout)
	defer cancel()
	var last uint64
	// One large object must not push out much of what the edge holds.
	err := n.Fetch(ctx, order.From, objects, n.pullLimit, func(draft *store.Entry) {
		n.Store.AwaitDisk(ctx)
		e, err := n.Store.PutCopy(draft, order.Page, time.Duration(order.IntervalNanos))
		n.Store.Track(placement.ID(draft.Name))
		if err != nil {
			return // purged on the way, or not admitted
		}
		n.countMoved(e.ID() != last, len(draft.Body))
		last = e.ID()
	})
	if err != nil && n.life.Err() == nil {
		n.metrics.failedPulls.Inc()
		n.Log.Debug("cannot copy from a peer", "peer", order.From, "error", err)
	}
}

// countMoved counts an entry that was copied in, which may be its object's first.
func (n *Node) countMoved(first bool, bytes int) {
	if first {
		n.reports.movedObjects.Add(1)
		n.metrics.movedObjects.Inc()
	}
	n.reports.movedBytes.Add(uint64(bytes))
	n.metrics.movedBytes.Add(float64(bytes))
}

func (o orders) dropMoved() {
	n := o.n
	for {
		select {
		case d := <-o.drops:
			if !n.sleep(time.Until(d.due)) {
				return
			}
			for _, id := range d.objects {
				n.Store.RemoveID(id)
				n.locations.forget(id)
			}
		case <-n.life.Done():
			return
		}
	}
}
