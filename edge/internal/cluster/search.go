package cluster

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

// A search finds what the cluster holds while no coordinator can tell, by asking every edge.
type search struct {
	questions
	due chan struct{}
}

func newSearch() *search {
	return &search{questions: questions{open: map[[2]uint64]*question{}}, due: make(chan struct{}, 1)}
}

// search returns the key of an edge that holds the object, or 0.
func (n *Node) search(ctx context.Context, r placement.Request) uint64 {
	// A question may wait out the round before its own.
	return n.searches.ask(ctx, r, 2*n.cfg.LocateTimeout, n.searches.due, n.life.Done())
}

// searchPeers asks in one round for all that has been sought during the last.
func (n *Node) searchPeers() {
	for {
		select {
		case <-n.searches.due:
		case <-n.life.Done():
			return
		}
		objects := n.searches.takeUnsent().GetObjects()
		holders, answers := n.holdersOf(objects), make([]string, len(objects))
		for i, object := range objects {
			answers[i] = holders[object]
		}
		_ = n.searches.answer(answers, n.locations) // There is one for each question.
	}
}

func (n *Node) holdersOf(objects []uint64) map[uint64]string {
	if len(objects) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.life, n.cfg.LocateTimeout)
	defer cancel()
	v := n.view.Load()
	held := make([][]uint64, len(v.edges))
	var calls sync.WaitGroup
	for i, e := range v.edges {
		if e == v.self {
			held[i] = n.held(objects)
		} else if !e.failed.Load() {
			calls.Go(func() {
				out, err := n.client(e).Inspect(ctx, &api.InspectRequest{Objects: objects, HeldOnly: true})
				if err != nil && n.life.Err() == nil {
					n.Failed(e.peer()) // Or every round would wait for it.
				}
				held[i] = slices.AppendSeq(out.GetHeld(), maps.Keys(out.GetNames()))
			})
		}
	}
	calls.Wait()
	holders := map[uint64]string{}
	for i, e := range v.edges {
		for _, object := range held[i] {
			if holders[object] == "" || !e.Draining {
				holders[object] = e.Id
			}
		}
	}
	return holders
}

// held returns those of the objects that this edge holds a first copy of.
func (n *Node) held(objects []uint64) []uint64 {
	return slices.DeleteFunc(slices.Clone(objects), func(id uint64) bool { return !n.Store.Holds(id) })
}
