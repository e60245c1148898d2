package cluster

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// A search finds what the cluster holds while no coordinator can tell, by asking every edge.
type search struct {
	questions
	n   *Node
	due chan struct{}
}

func newSearch(n *Node) *search {
	return &search{questions: questions{open: map[[2]uint64]*question{}}, n: n, due: make(chan struct{}, 1)}
}

// find returns the key of an edge that holds the object, or 0.
func (s *search) find(ctx context.Context, r placement.Request) uint64 {
	// A question may wait out the round before its own.
	return s.ask(ctx, r, 2*s.n.cfg.LocateTimeout, s.due, s.n.life.Done())
}

// run asks in one round for all that has been sought during the last.
func (s *search) run() {
	for {
		if wait.On(s.n.life, s.due) != nil {
			return
		}
		objects := s.takeUnsent().GetObjects()
		holders, answers := s.holdersOf(objects), make([]string, len(objects))
		for i, object := range objects {
			answers[i] = holders[object].GetId()
		}
		_ = s.answer(answers, s.n.locations) // There is one for each question.
	}
}

// holdersOf ends once each object has a holder that stays, every edge has answered, or locate_timeout has passed.
func (s *search) holdersOf(objects []uint64) map[uint64]*api.Member {
	if len(objects) == 0 {
		return nil
	}
	type reply struct {
		from *api.Member
		held []uint64
	}
	edges := s.n.view.Load().edges
	replies := make(chan reply, len(edges))
	for _, e := range edges {
		s.n.spawn(func() { replies <- reply{e.Member, s.heldBy(e, objects)} })
	}
	holders, timeout := map[uint64]*api.Member{}, time.After(s.n.cfg.LocateTimeout)
	unsettled := func(object uint64) bool { return holders[object] == nil || holders[object].Draining }
	for left := len(edges); left > 0 && slices.ContainsFunc(objects, unsettled); left-- {
		select {
		case r := <-replies:
			for _, object := range r.held {
				if unsettled(object) {
					holders[object] = r.from
				}
			}
		case <-timeout:
			return holders
		case <-s.n.life.Done():
			return holders
		}
	}
	return holders
}

// heldBy outlasts its round. A peer that is only late for one stays in use, or all that it holds would be fetched again.
func (s *search) heldBy(e *edge, objects []uint64) []uint64 {
	n := s.n
	if e.Id == n.ID() {
		return s.held(objects)
	}
	if e.failed.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
	defer cancel()
	out, err := n.client(e).Inspect(ctx, &api.InspectRequest{Objects: objects, HeldOnly: true})
	if err != nil && n.life.Err() == nil {
		n.Failed(e.peer())
	}
	return slices.AppendSeq(out.GetHeld(), maps.Keys(out.GetNames())) // An earlier release answers with names.
}

// held returns those of the objects that this edge holds a first copy of.
func (s *search) held(objects []uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(objects), func(id uint64) bool { return !s.n.Store.Holds(id) })
}
