// Package move moves objects between edges: on the coordinator's orders, from an edge that drains, and to the edge
// that they hash to.
package move

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	pullers   = 4
	maxOrders = 4096
	maxStrays = 1 << 12
	// dropDelay is for the peers, which send requests here until they hear of the move.
	dropDelay = 2 * time.Second
)

// Options are what a Mover works with.
type Options struct {
	Store       *store.Store
	Members     *membership.List
	Transfers   *transfer.Service
	Jobs        *wait.Jobs
	Log         *slog.Logger
	PeerTimeout time.Duration
	// MaxBytes bounds what one order brings.
	MaxBytes int64
	// Arrived is told of each entry that was copied in, which may be its object's first, and Dropped of each object that left.
	Arrived  func(first bool, bytes int)
	Dropped  func(object uint64)
	Failures prometheus.Counter
}

// Mover is safe for concurrent use.
type Mover struct {
	api.UnimplementedHandOverServiceServer
	Options
	pulls chan *api.Order
	drops chan drop
	// strays are untracked objects that were found here, on their way to their owners.
	strays  chan uint64
	drained atomic.Bool
}

// Start returns a Mover that waits for orders.
func Start(o Options) *Mover {
	m := &Mover{Options: o, pulls: make(chan *api.Order, maxOrders), drops: make(chan drop, maxOrders), strays: make(chan uint64, maxStrays)}
	m.Jobs.Go(m.dropMoved, m.sendStraysHome)
	for range pullers {
		m.Jobs.Go(func() {
			for order := range wait.Items(m.Jobs.Life, m.pulls) {
				m.pull(order)
			}
		})
	}
	return m
}

type drop struct {
	objects []uint64
	due     time.Time
}

// Order never waits: an order that is lost costs only locality.
func (m *Mover) Order(given []*api.Order) {
	for _, order := range given {
		if order.Drop {
			wait.Offer(m.drops, drop{order.Objects, time.Now().Add(dropDelay)})
		} else {
			wait.Offer(m.pulls, order)
		}
	}
}

func (m *Mover) pull(order *api.Order) {
	for _, id := range order.Objects {
		m.Store.Spares.Promote(id)
		m.Store.Holdings.Track(id) // The coordinator waits to hear of it.
	}
	objects := slices.DeleteFunc(order.Objects, m.Store.Holdings.Has)
	if len(objects) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(m.Jobs.Life, transfer.Timeout)
	defer cancel()
	var last uint64
	// One large object must not push out much of what the edge holds.
	err := m.Transfers.Fetch(ctx, order.From, objects, m.MaxBytes, func(draft *store.Entry) {
		m.Store.AwaitDisk(ctx)
		e, err := m.Store.PutCopy(draft, order.Page, time.Duration(order.IntervalNanos))
		m.Store.Holdings.Track(placement.ID(draft.Name))
		if err != nil {
			return // purged on the way, or not admitted
		}
		m.Arrived(e.ID() != last, len(draft.Body))
		last = e.ID()
	})
	if err != nil && m.Jobs.Life.Err() == nil {
		m.Failures.Inc()
		m.Log.Debug("cannot copy from a peer", "peer", order.From, "error", err)
	}
}

func (m *Mover) dropMoved() {
	for d := range wait.Items(m.Jobs.Life, m.drops) {
		if !m.Jobs.Sleep(time.Until(d.due)) {
			return
		}
		for _, id := range d.objects {
			m.Store.RemoveID(id)
			m.Dropped(id)
		}
	}
}
