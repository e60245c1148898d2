// Package refresh runs an edge's background fetches in real time: those that
// renew a copy before it is due, and those that replace one after a write. Each
// origin has a lane with its own schedule and the edge's share of its budget.
package refresh

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/refresh"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// idleRefreshes is how often a copy is renewed with no request in between.
	idleRefreshes = 2
	maxAttempts   = 3
	minCost       = time.Millisecond
	taskOverhead  = 600
)

// Key names a response, in all the codings that one fetch gives.
type Key struct{ Name, Variant string }

// Task is a fetch to be made.
type Task struct {
	Key
	Origin string
	Scheme string
	// Header holds what selects the response. It does not change.
	Header http.Header
	// Once is set for a copy that a purge took. The others are renewed as long as they are asked for.
	Once bool
	// FetchBegan and Copy describe the copy to replace, in the store's time.
	FetchBegan store.Time
	Copy       refresh.Copy
}

// Outcome is what came of a task.
type Outcome uint8

// The outcomes.
const (
	Fetched Outcome = iota // the origin answered
	Failed
	Skipped // the origin was not asked: the copy is gone, or a client got there first
)

// Options connect a Refresher to its edge.
type Options struct {
	// Fetch runs a task. It returns the task for the copy that is stored afterwards, if that is to be renewed.
	Fetch func(Task) (Outcome, *Task)
	// Budget is an origin's budget for the whole cluster.
	Budget func(origin string) float64
	// Shares asks the coordinator what part of each origin's budget is this edge's.
	Shares func(context.Context, []*api.RefreshDemand) ([]float64, error)
	// Edges counts the live edges, for a share when the coordinator has never named one.
	Edges func() int
	// MaxBytes bounds the tasks. Reserve and Release charge them to the edge's memory.
	MaxBytes int64
	Reserve  func(int64) bool
	Release  func(int64)
	Metrics  prometheus.Registerer
}

// Refresher is safe for concurrent use.
type Refresher struct {
	Options
	metrics   *metrics
	sharesDue chan struct{}

	mu    sync.Mutex
	life  context.Context // nil until Run
	work  sync.WaitGroup
	lanes map[string]*lane
	tasks map[Key]*task // waiting or running
	bytes int64
}

type task struct {
	Task
	lane           *lane
	idle, attempts int
	load           float64 // origin seconds a second
}

// New returns a refresher that takes tasks, and starts them once it runs.
func New(o Options) *Refresher {
	r := &Refresher{Options: o, sharesDue: make(chan struct{}, 1), lanes: map[string]*lane{}, tasks: map[Key]*task{}}
	r.metrics = newMetrics(r)
	return r
}

// Run works until ctx ends and the fetches under way have returned.
func (r *Refresher) Run(ctx context.Context) {
	r.mu.Lock()
	r.life = ctx
	r.mu.Unlock()
	r.keepShares(ctx)
	r.mu.Lock()
	for _, l := range r.lanes {
		l.timer.Stop()
	}
	r.mu.Unlock()
	r.work.Wait()
}

// Add plans a task in place of any for the same key. It does not block, and
// calls none of the Options.
func (r *Refresher) Add(t Task) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if old := r.tasks[t.Key]; old != nil {
		t.Copy.Cost = old.Copy.Cost // what a refresh has been seen to cost
		r.drop(old)
	}
	limit := r.MaxBytes
	if t.Once {
		limit /= 2 // a large purge must not crowd out the copies with deadlines
	}
	if r.bytes+t.size() > limit {
		r.metrics.dropped.Inc()
		return
	}
	r.plan(&task{Task: t})
}

func (t *Task) size() int64 {
	size := taskOverhead + len(t.Name) + len(t.Variant)
	for name, values := range t.Header {
		size += len(name) + len(values[0])
	}
	return int64(size)
}

func now() time.Duration { return time.Duration(store.Now()) }

// plan needs mu, and the key to be absent.
func (r *Refresher) plan(t *task) {
	t.Copy.Cost = max(t.Copy.Cost, minCost)
	job, period := refresh.Job{Cost: t.Copy.Cost, Due: now()}, shareInterval
	if !t.Once {
		obtained := time.Duration(t.FetchBegan)
		job = t.Copy.Job(obtained, margin(t.Copy.Due()-obtained))
		period = max(job.Due-obtained, t.Copy.Cost)
	}
	t.lane, t.load = r.lane(t.Origin), t.Copy.Cost.Seconds()/period.Seconds()
	r.tasks[t.Key] = t
	r.bytes += t.size()
	t.lane.count(t, +1)
	t.lane.schedule.Put(t.Key, job)
	if !t.lane.reported {
		wait.Signal(r.sharesDue)
	}
	r.dispatch(t.lane)
}

// margin allows for a busy edge, and for an origin slower than last time.
func margin(life time.Duration) time.Duration {
	return min(max(life/10, 500*time.Millisecond), 5*time.Second)
}

// drop needs mu.
func (r *Refresher) drop(t *task) {
	delete(r.tasks, t.Key)
	r.bytes -= t.size()
	t.lane.count(t, -1)
	t.lane.schedule.Remove(t.Key)
}

func (r *Refresher) run(t *task) {
	began := now()
	outcome, next := r.Fetch(t.Task)
	cost := max(now()-began, minCost)

	r.mu.Lock()
	defer r.mu.Unlock()
	r.metrics.finished(t, outcome, cost)
	t.lane.finish(outcome, t.Copy.Cost, cost)
	defer r.dispatch(t.lane)
	present := r.tasks[t.Key]
	if present != t {
		return // a request or a purge has planned anew meanwhile
	}
	r.drop(t)
	switch {
	case outcome == Failed && t.attempts+1 < maxAttempts:
		r.plan(&task{Task: t.Task, idle: t.idle, attempts: t.attempts + 1})
	case outcome == Failed, next == nil, t.Once, t.idle >= idleRefreshes:
	default:
		again := &task{Task: *next, idle: t.idle + 1}
		if again.Copy.Cost = t.Copy.Cost; outcome == Fetched {
			again.Copy.Cost = (t.Copy.Cost + cost) / 2
		}
		r.plan(again)
	}
}
