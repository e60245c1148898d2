package refresh

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/refresh"
)

const cost = 100 * time.Millisecond

// world is an edge and an origin in virtual time.
type world struct {
	*Refresher
	start time.Time

	mu       sync.Mutex
	fetches  []time.Duration
	late     int
	failing  bool
	hot      bool    // each new copy is asked for
	share    float64 // negative while there is no coordinator
	reserved int64
}

func inWorld(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{start: time.Now(), share: 1, hot: true}
		w.Refresher = New(Options{
			Fetch: w.fetch, Shares: w.shares, MaxBytes: 1 << 20,
			Budget:  func(string) float64 { return 1 },
			Edges:   func() int { return 4 },
			Reserve: func(n int64) bool { w.change(func() { w.reserved += n }); return true },
			Release: func(n int64) { w.change(func() { w.reserved -= n }) },
		})
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { w.Run(ctx) })
		defer running.Wait()
		defer stop()
		test(t, w)
	})
}

func (w *world) change(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) shares(context.Context, []*api.RefreshDemand) ([]float64, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.share < 0 {
		return nil, errors.New("no coordinator")
	}
	return []float64{w.share}, nil
}

// newTask is for a copy just fetched, which is due in ten seconds.
func newTask(name string, decay float64) Task {
	return Task{Key: Key{Name: name}, Origin: "origin", FetchBegan: store.Now(), Copy: refresh.Copy{
		Born: now(), Expires: now() + 10*time.Second, Decay: decay, Threshold: 0.5, Cost: cost,
	}}
}

func (w *world) add(n int, decay float64) {
	for i := range n {
		w.Add(newTask(fmt.Sprint(decay, i), decay))
	}
}

func (w *world) fetch(t Task) (Outcome, *Task) {
	w.change(func() { w.fetches = append(w.fetches, time.Since(w.start)) })
	time.Sleep(cost)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failing {
		return Failed, nil
	}
	if t.urgent() && now() > t.Copy.Expires {
		w.late++
	}
	next := newTask(t.Name, t.Copy.Decay)
	if w.hot {
		time.AfterFunc(time.Millisecond, func() { w.Add(next) })
	}
	return Fetched, &next
}

// during lets time pass, and returns when fetches began meanwhile.
func (w *world) during(d time.Duration) (fetches []time.Duration) {
	w.change(func() { w.fetches = nil })
	time.Sleep(d)
	w.change(func() { fetches = slices.Clone(w.fetches) })
	return fetches
}

func (w *world) wantLoad(t *testing.T, want float64) {
	t.Helper()
	w.during(2 * time.Second)
	if got := float64(len(w.during(time.Minute))) * cost.Seconds() / 60; math.Abs(got-want) > 0.01 {
		t.Errorf("the origin's load is %.3f, want %.3f", got, want)
	}
}

func TestLoadFollowsTheShareAndDeadlinesComeFirst(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.add(20, 0)
		w.add(200, 0.05)
		w.wantLoad(t, 1)
		w.change(func() { w.share = 0.5 })
		w.wantLoad(t, 0.5)
		w.change(func() { w.share = -1 })
		w.wantLoad(t, 0.5)
		w.change(func() {
			if w.late > 0 {
				t.Errorf("%d copies expired before their refresh", w.late)
			}
		})
	})
}

func TestEdgeThatNeverHadACoordinatorTakesAnEvenShare(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.share = -1 })
		w.add(200, 0.05)
		w.wantLoad(t, 0.25)
	})
}

func TestCopyThatNobodyAsksForIsLetGo(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.hot = false })
		w.add(1, 0)
		if n := len(w.during(time.Hour)); n != 1+idleRefreshes {
			t.Errorf("it was refreshed %d times", n)
		}
		w.change(func() {
			if w.reserved != 0 {
				t.Errorf("%d bytes stay reserved", w.reserved)
			}
		})
	})
}

func TestFailingOriginIsLeftAloneForLongerEachTime(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.failing = true })
		w.add(50, 0)
		fetches := w.during(5 * time.Minute)
		if n := len(fetches); n > 12 || fetches[n-1]-fetches[n-2] != longestBackoff+cost {
			t.Errorf("tried at %v", fetches)
		}
		w.change(func() { w.failing = false })
		if n := len(w.during(90 * time.Second)); n < 50 {
			t.Errorf("only %d refreshes once the origin was back", n)
		}
	})
}

func TestLargePurgeIsBoundedAndLeavesRoom(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.change(func() { w.hot = false })
		for i := range 5000 {
			task := newTask(fmt.Sprint(i), 0)
			task.Once = true
			w.Add(task)
		}
		w.add(1, 0)
		most := int(w.MaxBytes / 2 / taskOverhead)
		if n := len(w.during(time.Hour)); n > most || n < most*9/10 {
			t.Errorf("%d fetches, where about %d fit", n, most)
		}
		w.change(func() {
			if w.late > 0 {
				t.Error("the purge made a copy expire")
			}
		})
	})
}
