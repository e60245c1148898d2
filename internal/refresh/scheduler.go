// Package refresh decides which cached copy to fetch again, and when, so that
// copies stay good while the origin spends no more than a budget on them. It
// does no I/O and reads no clock: the live edge and the experiment in virtual
// time run the same Scheduler.
//
// A budget is the origin's seconds of work for each second, so under a budget
// of 0.5 a refresh that takes 1 s uses up 2 s of the schedule.
package refresh

import (
	"math"
	"time"
)

// Job is one wanted refresh. Its times count from any fixed start.
type Job struct {
	// Urgent marks a copy that is worthless after Due (type A). The others lose
	// quality gradually (type B), and get the time that urgent ones leave.
	Urgent bool
	// Cost is how long the origin is expected to take.
	Cost time.Duration
	// The refresh begins no earlier than Ready, and should have ended by Due.
	Ready, Due time.Duration
}

// Never is the time that Next names when only a Put or a new budget can give it work.
const Never = time.Duration(math.MaxInt64)

// Scheduler orders the refreshes of one origin. It starts each as late as it
// can, since an early one wastes the rest of a copy's life; where two would
// overlap, the earlier moves earlier. Its operations take logarithmic time, but
// for SetBudget. It is not safe for concurrent use.
type Scheduler[K comparable] struct {
	budget float64
	credit time.Duration
	// free is when the work started so far has been paid for.
	free time.Duration

	jobs                 map[K]*queued[K]
	urgent, gradual, all timeline[K]
	arrivals             uint64
}

type queued[K comparable] struct {
	Job
	key     K
	arrival uint64 // breaks ties
}

// NewScheduler returns a scheduler with no budget yet. Up to credit of unused
// schedule can be spent later, which makes up for a caller that wakes late.
func NewScheduler[K comparable](credit time.Duration) *Scheduler[K] {
	return &Scheduler[K]{credit: credit, free: math.MinInt64 / 2, jobs: map[K]*queued[K]{}}
}

// SetBudget changes the budget from now on. With 0, nothing starts.
func (s *Scheduler[K]) SetBudget(now time.Duration, budget float64) {
	if budget == s.budget {
		return
	}
	if s.budget = budget; budget <= 0 {
		return
	}
	if s.free > now {
		s.free = now + saturate(float64(s.free-now)/s.all.stretch/budget) // the debt is repaid at the new pace
	}
	for _, t := range []*timeline[K]{&s.urgent, &s.gradual, &s.all} {
		t.setStretch(1 / budget)
	}
}

func saturate(nanoseconds float64) time.Duration {
	const far = 1 << 61
	return time.Duration(min(max(nanoseconds, -far), far))
}

func (s *Scheduler[K]) slot(cost time.Duration) time.Duration {
	return saturate(float64(cost) * s.all.stretch)
}

func (s *Scheduler[K]) class(q *queued[K]) *timeline[K] {
	if q.Urgent {
		return &s.urgent
	}
	return &s.gradual
}

// Put adds a job, in place of any with the same key.
func (s *Scheduler[K]) Put(key K, job Job) {
	s.Remove(key)
	s.arrivals++
	q := &queued[K]{Job: job, key: key, arrival: s.arrivals}
	s.jobs[key] = q
	s.class(q).insert(q)
	s.all.insert(q)
}

// Remove drops a job, if it is waiting.
func (s *Scheduler[K]) Remove(key K) {
	if q := s.jobs[key]; q != nil {
		delete(s.jobs, key)
		s.class(q).remove(q)
		s.all.remove(q)
	}
}

// Next takes out the job that should start now, and charges its cost to the
// budget. If there is none, wake tells when to ask again.
func (s *Scheduler[K]) Next(now time.Duration) (key K, wake time.Duration, ok bool) {
	if len(s.jobs) == 0 || s.budget <= 0 {
		return key, Never, false
	}
	if start := max(s.free, s.all.latestStart()); now < start {
		return key, start, false
	}
	// Something must start now if all are to end in time. It is a gradual job
	// if that leaves the urgent ones the time they need.
	gradual, gradualReady := s.gradual.firstReady(now)
	q, urgentReady := s.urgent.firstReady(now)
	if gradual != nil && (q == nil || gradual.Due <= q.Due) && s.paidBy(now, gradual) <= s.urgent.latestStart() {
		q = gradual
	}
	if q == nil {
		return key, min(urgentReady, gradualReady), false
	}
	s.free = s.paidBy(now, q)
	s.Remove(q.key)
	return q.key, now, true
}

func (s *Scheduler[K]) paidBy(now time.Duration, q *queued[K]) time.Duration {
	return max(s.free, now-s.credit) + s.slot(q.Cost)
}

// Correct charges what a refresh cost beyond its estimate, or refunds it if negative.
func (s *Scheduler[K]) Correct(excess time.Duration) { s.free += s.slot(excess) }
