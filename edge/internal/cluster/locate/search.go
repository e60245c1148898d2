package locate

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

// A search finds what no coordinator can tell, by asking other edges.

// search returns the key of an edge that holds the object, or 0.
func (l *Locator) search(ctx context.Context, searches *Questions, r placement.Request) uint64 {
	// A question may wait out the round before its own.
	return searches.Ask(ctx, r, 2*l.LocateTimeout)
}

// startSearch asks in each round for all that has been sought during the last. It notes the answers in known, if any.
func (l *Locator) startSearch(holdersOf func([]uint64) map[uint64]*api.Member, known *locations) *Questions {
	due := make(chan struct{}, 1)
	searches := NewQuestions(due, l.Jobs.Life.Done())
	l.Jobs.Go(func() {
		for range wait.Items(l.Jobs.Life, due) {
			objects := searches.TakeUnsent().GetObjects()
			holders, answers := holdersOf(objects), make([]string, len(objects))
			for i, object := range objects {
				answers[i] = holders[object].GetId()
			}
			_ = searches.answer(answers, known) // There is one for each question.
		}
	})
	return searches
}

// HoldersOf asks every edge. It ends once each object has a holder that stays.
func (l *Locator) HoldersOf(objects []uint64) map[uint64]*api.Member {
	if len(objects) == 0 {
		return nil
	}
	asked := map[*membership.Edge][]uint64{}
	for _, e := range l.Members.View().Edges {
		asked[e] = objects
	}
	return l.askEdges(asked, objects, false, func(_ uint64, holder *api.Member) bool { return !holder.Draining })
}

// askEdges ends once each object has a holder that settles it, every edge has answered, or locate_timeout has passed.
func (l *Locator) askEdges(asked map[*membership.Edge][]uint64, objects []uint64, untrackedOnly bool, settles func(object uint64, holder *api.Member) bool) map[uint64]*api.Member {
	type reply struct {
		from *api.Member
		held []uint64
	}
	replies := make(chan reply, len(asked))
	for e, sought := range asked {
		l.Jobs.Go(func() { replies <- reply{e.Member, l.HeldBy(e, sought, untrackedOnly)} })
	}
	holders, timeout := map[uint64]*api.Member{}, time.After(l.LocateTimeout)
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
		case <-l.Jobs.Life.Done():
			return holders
		}
	}
	return holders
}

// HeldBy outlasts its round. A peer that is only late for one stays in use, or all that it holds would be fetched again.
func (l *Locator) HeldBy(e *membership.Edge, objects []uint64, untrackedOnly bool) []uint64 {
	if e.Bypassed() {
		return nil
	}
	ctx, cancel := context.WithTimeout(l.Jobs.Life, l.PeerTimeout)
	defer cancel()
	if e.Id == l.Members.ID() {
		return l.Held(objects, untrackedOnly)
	}
	out, err := l.Members.Client(e).Inspect(ctx, &api.InspectRequest{Objects: objects, HeldOnly: true, UntrackedOnly: untrackedOnly})
	if err != nil && l.Jobs.Life.Err() == nil {
		l.Members.Failed(e.Peer())
	}
	return slices.AppendSeq(out.GetHeld(), maps.Keys(out.GetNames())) // An earlier release answers with names.
}
