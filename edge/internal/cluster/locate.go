package cluster

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const maxQuestions = 1 << 14

// Locate tells where a request that missed here is served: by a peer, or by
// this edge. It ignores r.Asker.
func (n *Node) Locate(ctx context.Context, r placement.Request) (peer Peer, remote bool) {
	v := n.view.Load()
	if len(v.edges) == 1 {
		return Peer{}, false
	}
	locate := n.locateListed
	if n.hashing(v) {
		if locate = n.locateInPage; r.Page == 0 {
			locate = n.locateLone
		}
	}
	e, source := locate(ctx, v, r)
	if e == nil || e.failed.Load() {
		e, source = n.view.Load().owner(r.Object), n.metrics.byHash
	}
	source.Inc()
	if e.key == v.self.key {
		return Peer{}, false
	}
	return e.peer(), true
}

// locateListed tries a recent answer, the coordinator, an older answer and the other edges, in that order.
func (n *Node) locateListed(ctx context.Context, v *view, r placement.Request) (_ *edge, source prometheus.Counter) {
	e, known := n.remembered(v, r)
	if e != nil {
		return e, n.metrics.byCache
	}
	answer := n.ask(ctx, r)
	v = n.view.Load()
	if e = v.find(answer); e != nil {
		return e, n.metrics.byCoordinator
	}
	if e = v.recall(known); e != nil {
		return e, n.metrics.byMemory
	}
	return v.find(n.searches.find(ctx, r)), n.metrics.bySearch
}

// Knows reports whether Locate would answer without asking.
func (n *Node) Knows(r placement.Request) bool {
	v := n.view.Load()
	e, _ := n.remembered(v, r)
	return e != nil || len(v.edges) == 1
}

// remembered returns the edge of a current answer, or else the key in the last one.
func (n *Node) remembered(v *view, r placement.Request) (e *edge, known uint64) {
	known, current := n.locations.get(r.Object, r.Page, store.Now())
	// What a draining edge holds is on the move, so each request asks afresh.
	if e = v.find(known); !current || e == nil || !e.enrolled || e.Draining {
		return nil, known
	}
	return e, known
}

// recall returns the edge that an old answer named, if it is still a good one.
func (v *view) recall(key uint64) *edge {
	if e := v.find(key); e != nil && !e.Draining && !e.failed.Load() {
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
	return l.questions.ask(ctx, r, n.cfg.LocateTimeout, l.due, l.ended)
}

// ask wakes whoever sends the questions, and returns the key in the answer, or 0.
func (qs *questions) ask(ctx context.Context, r placement.Request, patience time.Duration, due chan<- struct{}, ended <-chan struct{}) uint64 {
	q := qs.add(r, patience)
	if q == nil {
		return 0
	}
	wait.Signal(due)
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case <-q.answered:
		return q.edge
	case <-ended:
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

// takeUnsent returns nil until the last batch is answered, so that the questions of
// a burst share a few messages.
func (qs *questions) takeUnsent() *api.Questions {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	unsent := qs.queue[qs.sent:]
	if len(unsent) == 0 || qs.sent > 0 {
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

// answer notes the answers in known, unless that is nil.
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
		}
		if id != "" && known != nil {
			known.put(location{object: q.Object, page: q.Page, edge: q.edge, at: now}, false)
		}
		delete(qs.open, [2]uint64{q.Object, q.Page})
		close(q.answered)
	}
	clear(qs.queue[:len(edges)])
	qs.queue, qs.sent = qs.queue[len(edges):], qs.sent-len(edges)
	return nil
}

func (qs *questions) waiting() bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return len(qs.queue) > 0
}

// stalled reports whether the coordinator is keeping a question waiting too long.
func (qs *questions) stalled(patience time.Duration) bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return qs.overdue(store.Now(), patience)
}
