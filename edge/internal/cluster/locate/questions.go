package locate

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/placement"
)

const maxQuestions = 1 << 14

// NewQuestions returns those of a link that is woken by due, and has ended once ended is closed.
func NewQuestions(due chan<- struct{}, ended <-chan struct{}) *Questions {
	return &Questions{due: due, ended: ended, open: map[[2]uint64]*question{}}
}

// Ask returns the key in the answer, or 0.
func (qs *Questions) Ask(ctx context.Context, r placement.Request, patience time.Duration) uint64 {
	q := qs.add(r, patience)
	if q == nil {
		return 0
	}
	wait.Signal(qs.due)
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case <-q.answered:
		return q.edge
	case <-qs.ended:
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

// Questions are those of one link that have no answer yet. Requests for the
// same object and page share one.
type Questions struct {
	due   chan<- struct{} // wakes whoever sends them
	ended <-chan struct{}

	mu    sync.Mutex
	open  map[[2]uint64]*question
	queue []*question // in the order in which they are answered
	sent  int
}

// add returns nil if it is no use waiting. Once the coordinator has kept one
// request waiting too long, no other waits until it has answered.
func (qs *Questions) add(r placement.Request, patience time.Duration) *question {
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

func (qs *Questions) overdue(now store.Time, patience time.Duration) bool {
	return len(qs.queue) > 0 && now.Sub(qs.queue[0].asked) >= patience
}

// TakeUnsent returns nil until the last batch is answered, so that the questions of
// a burst share a few messages.
func (qs *Questions) TakeUnsent() *api.Questions {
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
func (qs *Questions) answer(edges []string, known *locations) error {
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
			known.put(location{object: q.Object, page: q.Page, edge: q.edge, at: now})
		}
		delete(qs.open, [2]uint64{q.Object, q.Page})
		close(q.answered)
	}
	clear(qs.queue[:len(edges)])
	qs.queue, qs.sent = qs.queue[len(edges):], qs.sent-len(edges)
	return nil
}

// Waiting reports whether any question lacks its answer.
func (qs *Questions) Waiting() bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return len(qs.queue) > 0
}

// stalled reports whether the coordinator is keeping a question waiting too long.
func (qs *Questions) stalled(patience time.Duration) bool {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return qs.overdue(store.Now(), patience)
}
