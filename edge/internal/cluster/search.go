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

// A search finds what no coordinator can tell, by asking other edges.
type search struct {
	questions
	n   *Node
	due chan struct{}
	// untracked makes it a search for objects that the coordinator is not told of. Its answers are not remembered.
	untracked bool
}

func newSearch(n *Node, untracked bool) *search {
	return &search{questions: questions{open: map[[2]uint64]*question{}}, n: n, due: make(chan struct{}, 1), untracked: untracked}
}

// find returns the key of an edge that holds the object, or 0.
func (s *search) find(ctx context.Context, r placement.Request) uint64 {
	// A question may wait out the round before its own.
	return s.ask(ctx, r, 2*s.n.cfg.LocateTimeout, s.due, s.n.life.Done())
}

// run asks in one round for all that has been sought during the last.
func (s *search) run() {
	holdersOf, known := s.holdersOf, s.n.locations
	if s.untracked {
		holdersOf, known = s.untrackedHoldersOf, nil
	}
	for {
		if wait.On(s.n.life, s.due) != nil {
			return
		}
		objects := s.takeUnsent().GetObjects()
		holders, answers := holdersOf(objects), make([]string, len(objects))
		for i, object := range objects {
			answers[i] = holders[object].GetId()
		}
		_ = s.answer(answers, known) // There is one for each question.
	}
}

// holdersOf asks every edge. It ends once each object has a holder that stays.
func (s *search) holdersOf(objects []uint64) map[uint64]*api.Member {
	if len(objects) == 0 {
		return nil
	}
	asked := map[*edge][]uint64{}
	for _, e := range s.n.view.Load().edges {
		asked[e] = objects
	}
	return s.canvass(asked, objects, func(_ uint64, holder *api.Member) bool { return !holder.Draining })
}

// canvass ends once each object has a holder that settles it, every edge has answered, or locate_timeout has passed.
func (s *search) canvass(asked map[*edge][]uint64, objects []uint64, settles func(object uint64, holder *api.Member) bool) map[uint64]*api.Member {
	type reply struct {
		from *api.Member
		held []uint64
	}
	n, replies := s.n, make(chan reply, len(asked))
	for e, sought := range asked {
		n.spawn(func() { replies <- reply{e.Member, s.heldBy(e, sought)} })
	}
	holders, timeout := map[uint64]*api.Member{}, time.After(n.cfg.LocateTimeout)
	unsettled := func(object uint64) bool { return holders[object] == nil || !settles(object, holders[object]) }
	for left := len(asked); left > 0 && slices.ContainsFunc(objects, unsettled); left-- {
		select {
		case r := <-replies:
			for _, object := range r.held {
				if unsettled(object) {
					holders[object] = r.from
				}
			}
		case <-timeout:
			return holders
		case <-n.life.Done():
			return holders
		}
	}
	return holders
}

// heldBy outlasts its round. A peer that is only late for one stays in use, or all that it holds would be fetched again.
func (s *search) heldBy(e *edge, objects []uint64) []uint64 {
	n, in := s.n, &api.InspectRequest{Objects: objects, HeldOnly: true, UntrackedOnly: s.untracked}
	if e.failed.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.life, n.cfg.PeerTimeout)
	defer cancel()
	if e.Id == n.ID() {
		out, _ := edgeService{n: n}.Inspect(ctx, in) // It never fails.
		return out.Held
	}
	out, err := n.client(e).Inspect(ctx, in)
	if err != nil && n.life.Err() == nil {
		n.Failed(e.peer())
	}
	return slices.AppendSeq(out.GetHeld(), maps.Keys(out.GetNames())) // An earlier release answers with names.
}

// held returns those of the objects that this edge holds a first copy of.
func (n *Node) held(objects []uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(objects), func(id uint64) bool { return !n.Store.Holds(id) })
}
