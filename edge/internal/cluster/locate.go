package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

const maxQuestions = 1 << 14

// Locate tells where a request that missed here is served: by a peer, or by
// this edge. It ignores r.Asker. It tries a recent answer, the coordinator, an
// older answer and rendezvous hashing, in that order.
func (n *Node) Locate(ctx context.Context, r placement.Request) (peer Peer, remote bool) {
	v := n.view.Load()
	if len(v.edges) == 1 {
		return Peer{}, false
	}
	known, current := n.locations.get(r.Object, r.Page, store.Now())
	e, source := v.find(known), n.metrics.byCache
	// What a draining edge holds is on the move, so each request asks afresh.
	if !current || e == nil || !e.enrolled || e.Draining {
		answer := n.ask(ctx, r)
		v, source = n.view.Load(), n.metrics.byCoordinator
		if e = v.find(answer); e == nil {
			e, source = v.recall(known), n.metrics.byMemory
		}
	}
	if e == nil || e.failed.Load() {
		e, source = v.owner(r.Object), n.metrics.byHash
	}
	source.Inc()
	if e == v.self {
		return Peer{}, false
	}
	return e.peer(), true
}

// recall returns the edge that an old answer named, if it is still a good one.
func (v *view) recall(key uint64) *edge {
	if e := v.find(key); e != nil && !e.Draining {
		return e
	}
	return nil
}

// ask returns the key of the edge that the coordinator names, or 0.
func (n *Node) ask(ctx context.Context, r placement.Request) uint64 {
	l := n.link.Load()
	if l == nil {
		return 0
	}
	q := l.questions.add(r, n.cfg.LocateTimeout)
	if q == nil {
		return 0
	}
	l.wake()
	timeout := time.NewTimer(n.cfg.LocateTimeout)
	defer timeout.Stop()
	select {
	case <-q.answered:
		return q.edge
	case <-l.ended:
	case <-timeout.C:
	case <-ctx.Done():
	}
	return 0
}

type question struct {
	placement.Request
	asked    store.Time
	edge     uint64
	answered chan struct{}
}

// questions are those of one link that have no answer yet. Requests for the
// same object and page share one.
type questions struct {
	mu    sync.Mutex
	open  map[[2]uint64]*question
	queue []*question // in the order in which they are answered
	sent  int
}

// add returns nil if it is no use waiting. Once the coordinator has kept one
// request waiting too long, no other waits until it has answered.
func (qs *questions) add(r placement.Request, patience time.Duration) *question {
	now, key := store.Now(), [2]uint64{r.Object, r.Page}
	qs.mu.Lock()
	defer qs.mu.Unlock()
	if len(qs.queue) >= maxQuestions || qs.overdue(now, patience) {
		return nil
	}
	q := qs.open[key]
	if q == nil {
		q = &question{Request: r, asked: now, answered: make(chan struct{})}
		qs.open[key], qs.queue = q, append(qs.queue, q)
	}
	return q
}

func (qs *questions) overdue(now store.Time, patience time.Duration) bool {
	return len(qs.queue) > 0 && now.Sub(qs.queue[0].asked) >= patience
}

func (qs *questions) takeUnsent() *api.Questions {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	unsent := qs.queue[qs.sent:]
	if len(unsent) == 0 {
		return nil
	}
	qs.sent = len(qs.queue)
	n := len(unsent)
	out := &api.Questions{Objects: make([]uint64, n), Pages: make([]uint64, n), Sites: make([]uint64, n)}
	for i, q := range unsent {
		out.Objects[i], out.Pages[i], out.Sites[i] = q.Object, q.Page, q.Site
	}
	return out
}

func (qs *questions) answer(edges []string, known *locations) error {
	now := store.Now()
	qs.mu.Lock()
	defer qs.mu.Unlock()
	if len(edges) > qs.sent {
		return errors.New("more answers than questions")
	}
	for i, id := range edges {
		q := qs.queue[i]
		if id != "" {
			q.edge = placement.ID(id)
			known.put(location{object: q.Object, page: q.Page, edge: q.edge, at: now})
		}
		delete(qs.open, [2]uint64{q.Object, q.Page})
		close(q.answered)
	}
	clear(qs.queue[:len(edges)])
	qs.queue, qs.sent = qs.queue[len(edges):], qs.sent-len(edges)
	return nil
}

// stalled reports whether the coordinator is keeping a question waiting too long.
func (qs *questions) stalled(patience time.Duration) bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return qs.overdue(store.Now(), patience)
}
