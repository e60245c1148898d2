package refresh

import (
	"context"
	"math"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/refresh"
)

const (
	shareInterval = time.Second
	// maxCatchUp is how much unused schedule is kept, since timers fire late.
	maxCatchUp = 250 * time.Millisecond

	firstBackoff, longestBackoff = time.Second, time.Minute
)

// lane is the refreshing of one origin. Refresher.mu guards it.
type lane struct {
	schedule *refresh.Scheduler[Key]
	timer    *time.Timer
	running  int

	tasks           int
	urgent, gradual float64 // the tasks' loads
	// share is the last part of the budget that the coordinator granted, and budget what that comes to.
	share, budget     float64
	granted, reported bool

	backoff, pausedUntil time.Duration
}

func (r *Refresher) lane(origin string) *lane {
	l := r.lanes[origin]
	if l == nil {
		l = &lane{schedule: refresh.NewScheduler[Key](maxCatchUp)}
		l.timer = time.AfterFunc(refresh.Never, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.dispatch(l)
		})
		r.lanes[origin] = l
	}
	return l
}

func (t *Task) urgent() bool { return !t.Once && t.Copy.Decay <= 0 }

// count takes a task in (+1) or out (-1).
func (l *lane) count(t *task, sign int) {
	if t.urgent() {
		l.urgent += float64(sign) * t.load
	} else {
		l.gradual += float64(sign) * t.load
	}
	if l.tasks += sign; l.tasks == 0 {
		l.urgent, l.gradual = 0, 0 // rounding errors end here
	}
}

// dispatch starts what is due, and sets the timer for what is not. It needs mu.
func (r *Refresher) dispatch(l *lane) {
	// Cost is charged in advance by its estimate, so an origin that hangs needs a bound of its own.
	for r.life != nil && r.life.Err() == nil && float64(l.running) < math.Ceil(l.budget)+1 {
		at := now()
		if at < l.pausedUntil {
			l.timer.Reset(l.pausedUntil - at)
			return
		}
		if l.backoff > 0 && l.running > 0 {
			return // a failing origin is tried with one request at a time
		}
		key, wake, ok := l.schedule.Next(at)
		if !ok {
			l.timer.Reset(wake - at)
			return
		}
		t := r.tasks[key]
		l.running++
		r.work.Go(func() { r.run(t) })
	}
}

func (l *lane) finish(outcome Outcome, estimate, cost time.Duration) {
	l.running--
	switch outcome {
	case Fetched:
		l.backoff = 0
		l.schedule.Correct(cost - estimate)
	case Skipped:
		l.schedule.Correct(-estimate)
	case Failed:
		l.backoff = min(max(2*l.backoff, firstBackoff), longestBackoff)
		l.pausedUntil = now() + l.backoff
	}
}

// keepShares renews the shares each second while there are tasks, and at once for a lane that had none.
func (r *Refresher) keepShares(ctx context.Context) {
	var again <-chan time.Time
	var reserved int64
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.sharesDue:
		case <-again:
		}
		loads, bytes := r.loads()
		if bytes < reserved {
			r.Release(reserved - bytes)
			reserved = bytes
		} else if r.Reserve(bytes - reserved) {
			reserved = bytes
		}
		if again = nil; len(loads) > 0 {
			r.renewShares(ctx, loads)
			again = time.After(shareInterval)
		}
	}
}

// loads returns the busy lanes' demands in origin seconds a second.
func (r *Refresher) loads() (loads []*api.RefreshDemand, bytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for origin, l := range r.lanes {
		if l.reported = l.tasks > 0; l.reported {
			loads = append(loads, &api.RefreshDemand{Origin: origin, Urgent: max(l.urgent, 0), Gradual: max(l.gradual, 0)})
		}
	}
	return loads, r.bytes
}

func (r *Refresher) renewShares(ctx context.Context, demands []*api.RefreshDemand) {
	budgets := make([]float64, len(demands))
	for i, d := range demands {
		if budgets[i] = r.Budget(d.Origin); budgets[i] > 0 {
			d.Urgent, d.Gradual = d.Urgent/budgets[i], d.Gradual/budgets[i]
		}
	}
	ctx, cancel := context.WithTimeout(ctx, shareInterval)
	defer cancel()
	shares, err := r.Shares(ctx, demands)
	even := 1 / float64(max(r.Edges(), 1))

	r.mu.Lock()
	defer r.mu.Unlock()
	for i, d := range demands {
		l := r.lanes[d.Origin]
		switch {
		case err == nil:
			l.share, l.granted = shares[i], true
		case !l.granted:
			l.share = even
		}
		if budgets[i] <= 0 {
			r.clear(l) // a reload has taken the origin or its budget away
		}
		l.budget = l.share * budgets[i]
		l.schedule.SetBudget(now(), l.budget)
		r.dispatch(l)
	}
}

func (r *Refresher) clear(l *lane) {
	for _, t := range r.tasks {
		if t.lane == l {
			r.drop(t)
		}
	}
}
