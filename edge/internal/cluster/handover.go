package cluster

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	// Untracked objects are handed over in rounds, so that a deadline cuts off only the least valuable.
	roundObjects, roundBytes = 1024, 16 << 20
	// A peer that takes less than this many bytes a second is given no more, since all wait for it.
	slowestTaker = 4 << 20
	// maxEnlisted bounds what a drain adds to the directory.
	maxEnlisted = maxHoldings / 2
	// copyLull is the longest that a peer takes between two orders.
	copyLull = 50 * time.Millisecond
)

// Drain announces that the edge is leaving, and waits for other edges to copy what is most valuable: its pages on the
// coordinator's orders, and beside them its untracked objects. It leaves half of ctx's time for the edge's own connections.
func (n *Node) Drain(ctx context.Context) {
	defer n.drained.Store(true)
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	v := n.view.Load()
	hasUntracked := n.hashing(v) && v.self.GetDiskCapacity() > 0 && len(v.edges) > 1
	if hasUntracked && v.mixed {
		n.enlist()
	}
	n.draining.Store(true)
	n.gossip.Update(func(m *api.Member) { m.Draining = true })
	n.refreshView()
	l := n.link.Load()
	if l != nil {
		l.wake()
	}
	if hasUntracked {
		n.handOverUntracked(ctx)
	}
	if l != nil {
		select {
		case <-n.handedOver.fired:
			n.awaitCopies(ctx)
		case <-l.ended:
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		n.Log.Warn("leaving before all was handed over; the least valuable objects are left")
	}
}

// enlist has the coordinator hand the most valuable objects over, since edges of an earlier release take only its orders.
func (n *Node) enlist() {
	left := maxEnlisted
	for h := range n.Store.UntrackedByWorth() {
		n.Store.Track(h.ID)
		if left--; left == 0 {
			return
		}
	}
}

// awaitCopies waits for the peers to work off their orders. The coordinator gives up on a copy sooner than a disk may take.
func (n *Node) awaitCopies(ctx context.Context) {
	for n.copies.Load() > 0 || store.Now().Sub(store.Time(n.copied.Load())) < copyLull {
		if wait.For(ctx, copyLull/5) != nil {
			return
		}
	}
}

func (n *Node) endCopy() {
	n.copied.Store(int64(store.Now()))
	n.copies.Add(-1)
}

func (n *Node) handOverUntracked(ctx context.Context) {
	var round []store.Holding
	var bytes int64
	done := map[string]bool{}
	give := func() {
		ctx, cancel := context.WithTimeout(ctx, 2*n.cfg.PeerTimeout+time.Duration(bytes/slowestTaker+1)*time.Second)
		defer cancel()
		n.giveToOwners(ctx, round, done)
		round, bytes = round[:0], 0
	}
	for h := range n.Store.UntrackedByWorth() {
		if round, bytes = append(round, h), bytes+h.Size; len(round) < roundObjects && bytes < roundBytes {
			continue
		}
		if give(); ctx.Err() != nil || !slices.ContainsFunc(n.view.Load().edges, func(e *edge) bool { return e.takes() && !done[e.Id] }) {
			return
		}
	}
	give()
}

// takes reports whether an edge can be handed untracked objects.
func (e *edge) takes() bool { return e.DiskCapacity != nil && !e.Draining && !e.failed.Load() }

// giveToOwners has each object copied by its owner, unless that is done. An owner is done once it fails, or is full of
// what it values more.
func (n *Node) giveToOwners(ctx context.Context, objects []store.Holding, done map[string]bool) {
	const enoughToTell = 16
	v, parts := n.view.Load(), map[*edge]*api.TakeRequest{}
	for _, h := range objects {
		e := v.owner(h.ID)
		if e == v.self || !e.takes() || done[e.Id] {
			continue
		}
		if parts[e] == nil {
			parts[e] = &api.TakeRequest{From: v.self.Id}
		}
		parts[e].Objects, parts[e].Requests = append(parts[e].Objects, h.ID), append(parts[e].Requests, h.Requests)
	}
	var mu sync.Mutex
	var calls sync.WaitGroup
	for e, part := range parts {
		calls.Go(func() {
			out, err := api.NewHandOverServiceClient(n.nodes.Conn(e.GrpcAddress)).Take(ctx, part)
			if err != nil {
				n.Log.Debug("cannot hand objects over", "peer", e.Id, "error", err)
			}
			mu.Lock()
			defer mu.Unlock()
			done[e.Id] = err != nil || int(out.Refused) >= max(len(part.Objects), enoughToTell)
		})
	}
	calls.Wait()
}

type handOverService struct {
	api.UnimplementedHandOverServiceServer
	n *Node
}

func (s handOverService) Take(ctx context.Context, in *api.TakeRequest) (*api.TakeResponse, error) {
	n := s.n
	if len(in.Objects) != len(in.Requests) {
		return nil, status.Error(codes.InvalidArgument, "lists that go together differ in length")
	}
	requests := map[uint64]uint32{}
	var lacking []uint64
	for i, id := range in.Objects {
		if n.Store.Promote(id); !n.Store.Holds(id) && requests[id] == 0 {
			lacking, requests[id] = append(lacking, id), max(in.Requests[i], 1)
		}
	}
	if len(lacking) == 0 {
		return new(api.TakeResponse), nil
	}
	taken := map[uint64]bool{}
	err := n.Fetch(ctx, in.From, lacking, max(n.pullLimit, 2*roundBytes), func(draft *store.Entry) {
		n.Store.AwaitDisk(ctx)
		id := placement.ID(draft.Name)
		adopted := n.Store.Adopt(draft, requests[id]) == nil
		if adopted {
			n.countMoved(!taken[id], len(draft.Body))
		}
		taken[id] = taken[id] || adopted
	})
	if err != nil {
		n.metrics.failedPulls.Inc()
		return nil, err
	}
	maps.DeleteFunc(taken, func(_ uint64, adopted bool) bool { return adopted })
	return &api.TakeResponse{Refused: uint32(len(taken))}, nil
}
