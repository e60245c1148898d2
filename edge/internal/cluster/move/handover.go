package move

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const (
	// RoundObjects and roundBytes bound the rounds in which untracked objects are handed over,
	// so that a deadline cuts off only the least valuable.
	RoundObjects, roundBytes = 1024, 16 << 20
	// A peer that takes less than this many bytes a second is given no more, since all wait for it.
	slowestTaker = 4 << 20
)

// Enlist has the coordinator hand the most valuable objects over, since edges of an earlier release take only its orders.
func (m *Mover) Enlist(most int) {
	for h := range m.Store.Holdings.UntrackedByWorth() {
		m.Store.Holdings.Track(h.ID)
		if most--; most == 0 {
			return
		}
	}
}

// HandOverUntracked gives the objects that no coordinator knows of to their next owners.
func (m *Mover) HandOverUntracked(ctx context.Context) {
	var round []store.Holding
	var bytes int64
	done := map[string]bool{}
	give := func() {
		ctx, cancel := context.WithTimeout(ctx, 2*m.PeerTimeout+time.Duration(bytes/slowestTaker+1)*time.Second)
		defer cancel()
		m.giveToOwners(ctx, round, done)
		round, bytes = round[:0], 0
	}
	for h := range m.Store.Holdings.UntrackedByWorth() {
		if round, bytes = append(round, h), bytes+h.Size; len(round) < RoundObjects && bytes < roundBytes {
			continue
		}
		if give(); ctx.Err() != nil || !slices.ContainsFunc(m.Members.View().Edges, func(e *membership.Edge) bool { return takes(e) && !done[e.Id] }) {
			return
		}
	}
	give()
}

// takes reports whether an edge can be handed untracked objects.
func takes(e *membership.Edge) bool { return e.DiskCapacity != nil && !e.Draining && !e.Bypassed() }

// giveToOwners has each object copied by its owner, unless that is done. An owner is done once it fails, or is full of
// what it values more.
func (m *Mover) giveToOwners(ctx context.Context, objects []store.Holding, done map[string]bool) {
	const enoughToTell = 16
	v, parts := m.Members.View(), map[*membership.Edge]*api.TakeRequest{}
	for _, h := range objects {
		e := v.Owner(h.ID)
		if e == v.Self || !takes(e) || done[e.Id] {
			continue
		}
		if parts[e] == nil {
			parts[e] = &api.TakeRequest{From: v.Self.Id}
		}
		parts[e].Objects, parts[e].Requests = append(parts[e].Objects, h.ID), append(parts[e].Requests, h.Requests)
	}
	var mu sync.Mutex
	wait.Each(slices.Collect(maps.Keys(parts)), func(_ int, e *membership.Edge) {
		out, err := api.NewHandOverServiceClient(m.Members.Conn(e)).Take(ctx, parts[e])
		if err != nil {
			m.Log.Debug("cannot hand objects over", "peer", e.Id, "error", err)
		}
		mu.Lock()
		defer mu.Unlock()
		done[e.Id] = err != nil || int(out.Refused) >= max(len(parts[e].Objects), enoughToTell)
	})
}

// Give has an edge copy objects of a page, and drops them here if it then has them all.
func (m *Mover) Give(ctx context.Context, to string, page uint64, objects []uint64) {
	e := m.Members.View().Find(placement.ID(to))
	if e == nil {
		return
	}
	in := &api.TakeRequest{From: m.Members.ID(), Page: page, Objects: objects, Requests: make([]uint32, len(objects))}
	if out, err := api.NewHandOverServiceClient(m.Members.Conn(e)).Take(ctx, in); err != nil {
		m.Log.Debug("cannot hand objects over", "peer", to, "error", err)
	} else if out.Refused == 0 {
		m.Order([]*api.Order{{Drop: true, Objects: objects}})
	}
}

// Take copies what a peer hands over.
func (m *Mover) Take(ctx context.Context, in *api.TakeRequest) (*api.TakeResponse, error) {
	if len(in.Objects) != len(in.Requests) {
		return nil, status.Error(codes.InvalidArgument, "lists that go together differ in length")
	}
	if in.Page != 0 {
		m.pull(&api.Order{From: in.From, Page: in.Page, Objects: slices.Clone(in.Objects)})
		return &api.TakeResponse{Refused: uint32(len(slices.DeleteFunc(in.Objects, m.Store.Holdings.Has)))}, nil
	}
	requests := map[uint64]uint32{}
	var lacking []uint64
	for i, id := range in.Objects {
		if m.Store.Spares.Promote(id); !m.Store.Holdings.Has(id) && requests[id] == 0 {
			lacking, requests[id] = append(lacking, id), max(in.Requests[i], 1)
		}
	}
	if len(lacking) == 0 {
		return new(api.TakeResponse), nil
	}
	taken := map[uint64]bool{}
	err := m.Transfers.Fetch(ctx, in.From, lacking, max(m.MaxBytes, 2*roundBytes), func(draft *store.Entry) {
		m.Store.AwaitDisk(ctx)
		id := placement.ID(draft.Name)
		adopted := m.Store.Adopt(draft, requests[id]) == nil
		if adopted {
			m.Arrived(!taken[id], len(draft.Body))
		}
		taken[id] = taken[id] || adopted
	})
	if err != nil {
		m.Failures.Inc()
		return nil, err
	}
	maps.DeleteFunc(taken, func(_ uint64, adopted bool) bool { return adopted })
	return &api.TakeResponse{Refused: uint32(len(taken))}, nil
}

// Drained says that the edge's listeners are about to close, so searches must not find its untracked objects.
func (m *Mover) Drained() { m.drained.Store(true) }

// Held answers a search with those of the objects that this edge holds a first copy of. A stray that is asked for is
// worth moving.
func (m *Mover) Held(objects []uint64, untrackedOnly bool) (held []uint64) {
	v := m.Members.View()
	for _, id := range objects {
		if !m.Store.Holdings.Has(id) || untrackedOnly && (m.drained.Load() || m.Store.Holdings.Tracked(id)) {
			continue
		}
		if held = append(held, id); untrackedOnly && v.Self.GetDiskCapacity() > 0 && !v.Self.Draining && v.Owner(id) != v.Self {
			wait.Offer(m.strays, id)
		}
	}
	return held
}

// sendStraysHome leaves the copies here to be evicted, since requests may still be reading them.
func (m *Mover) sendStraysHome() {
	for first := range wait.Items(m.Jobs.Life, m.strays) {
		var strays []store.Holding
		for _, id := range slices.DeleteFunc(wait.Batch(first, m.strays, RoundObjects), m.Store.Holdings.Tracked) {
			strays = append(strays, store.Holding{ID: id, Requests: 1})
		}
		ctx, cancel := context.WithTimeout(m.Jobs.Life, transfer.Timeout)
		m.giveToOwners(ctx, strays, map[string]bool{})
		cancel()
	}
}
