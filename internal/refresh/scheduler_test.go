package refresh

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const sec = time.Second

func times(n int, d time.Duration) time.Duration { return time.Duration(n) * d }

// starts runs a scheduler dry, and tells when it started each job.
func starts[K comparable](s *Scheduler[K]) map[K]time.Duration {
	started := map[K]time.Duration{}
	for now := time.Duration(0); now != Never; {
		key, wake, ok := s.Next(now)
		if now = wake; ok {
			started[key] = now
		}
	}
	return started
}

func TestSchedules(t *testing.T) {
	urgent := func(cost, due int) Job { return Job{Urgent: true, Cost: times(cost, sec), Due: times(due, sec)} }
	gradual := func(cost, due int) Job { return Job{Cost: times(cost, sec), Due: times(due, sec)} }
	for name, c := range map[string]struct {
		budget float64
		jobs   []Job
		want   []int
	}{
		"a job ends at its deadline":                   {1, []Job{urgent(2, 10)}, []int{8}},
		"of two that overlap, the earlier moves":       {1, []Job{urgent(2, 10), urgent(2, 11)}, []int{7, 9}},
		"a move ripples back":                          {1, []Job{urgent(2, 8), urgent(2, 10), urgent(2, 10)}, []int{4, 6, 8}},
		"half the budget spaces them twice as far":     {0.5, []Job{urgent(2, 10), urgent(2, 11)}, []int{5, 9}},
		"a gradual job fills a gap":                    {1, []Job{urgent(2, 2), urgent(2, 6), gradual(2, 0)}, []int{0, 4, 2}},
		"an urgent job closes a gap that is too small": {1, []Job{urgent(2, 2), urgent(2, 5), gradual(2, 0)}, []int{0, 2, 4}},
		"a gradual job waits until it is due":          {1, []Job{gradual(1, 100)}, []int{99}},
		"one that is not ready lets another pass":      {1, []Job{{Urgent: true, Cost: sec, Ready: 5 * sec}, urgent(1, 1)}, []int{5, 0}},
		"without a budget nothing starts":              {0, []Job{urgent(1, 1)}, nil},
	} {
		s, want := NewScheduler[int](0), map[int]time.Duration{}
		s.SetBudget(0, c.budget)
		for i, job := range c.jobs {
			s.Put(i, job)
		}
		for i, at := range c.want {
			want[i] = times(at, sec)
		}
		if got := starts(s); !maps.Equal(got, want) {
			t.Errorf("%s: started %v, want %v", name, got, want)
		}
	}
}

func TestDebtFollowsTheRealCostAndTheBudget(t *testing.T) {
	s := NewScheduler[int](0)
	s.SetBudget(0, 0.5)
	s.Put(0, Job{Cost: sec})
	s.Put(1, Job{Cost: sec})
	s.Next(0)
	s.Correct(2 * sec)
	if _, wake, _ := s.Next(0); wake != 6*sec {
		t.Errorf("3 s of work at 0.5 are paid for at %v", wake)
	}
	s.SetBudget(2*sec, 0)
	s.SetBudget(2*sec, 2)
	if _, wake, _ := s.Next(2 * sec); wake != 3*sec {
		t.Errorf("the remaining 2 s at 2 are paid for at %v", wake)
	}
}

// Whatever the gradual jobs want, urgent ones are in time if they could be in
// the order of their deadlines.
func TestUrgentJobsAreInTimeWithinTheBudget(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		stretch := 1 + r.IntN(4)
		s, jobs := NewScheduler[int](0), map[int]Job{}
		var busyUntil, lastDue time.Duration
		for i := range 60 {
			job := Job{Urgent: r.IntN(2) == 0, Cost: time.Duration(1+r.IntN(5)) * sec, Due: time.Duration(r.IntN(300)) * sec}
			if job.Urgent {
				job.Due = max(lastDue, busyUntil+job.Cost+time.Duration(r.IntN(10))*sec)
				lastDue = job.Due
				busyUntil += times(stretch, job.Cost)
			}
			jobs[i] = job
			s.Put(i, Job{Cost: time.Hour})
			s.Put(i, job)
		}
		s.SetBudget(0, 1/float64(stretch))
		started := starts(s)
		order := slices.SortedFunc(maps.Keys(jobs), func(a, b int) int { return cmp.Compare(started[a], started[b]) })
		var free time.Duration
		for _, i := range order {
			at, ran := started[i]
			if !ran || at < free || jobs[i].Urgent && at+jobs[i].Cost > jobs[i].Due {
				t.Fatalf("seed %d: %+v started at %v (%v); the budget was free at %v", seed, jobs[i], at, ran, free)
			}
			free = at + times(stretch, jobs[i].Cost)
		}
	}
}

func TestQuality(t *testing.T) {
	a := Copy{Expires: 100 * sec}
	b := Copy{Expires: 150 * sec, Decay: 0.005, Threshold: 0.5}
	got := fmt.Sprint(a.Quality(99*sec), a.Quality(100*sec), a.Due(), b.Quality(100*sec), b.Quality(150*sec), b.Due())
	if want := "1 0 1m40s 0.5 0 1m40s"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func BenchmarkNextAmong100000(b *testing.B) {
	const n = 100_000
	s := NewScheduler[int](0)
	s.SetBudget(0, 1)
	for i := range n {
		s.Put(i, Job{Urgent: i%2 == 0, Cost: sec, Due: time.Duration(i) * sec})
	}
	var now time.Duration
	for b.Loop() {
		key, wake, ok := s.Next(now)
		if now = wake; ok {
			s.Put(key, Job{Urgent: key%2 == 0, Cost: sec, Due: now + n*sec})
		}
	}
}
