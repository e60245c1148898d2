package scenario

import (
	"sync"
	"testing"
	"time"
)

// Barrier holds an origin's handlers at one point until the test lets them go. The end of the test does too.
type Barrier struct {
	t       testing.TB
	opening sync.Once
	opened  chan struct{}

	mu      sync.Mutex
	arrived int
	arrival chan struct{} // closed and replaced at each arrival
}

// Barrier returns a closed barrier.
func (s *Scenario) Barrier() *Barrier {
	b := &Barrier{t: s.t, opened: make(chan struct{}), arrival: make(chan struct{})}
	s.t.Cleanup(b.Open)
	return b
}

// Wait blocks until the barrier is open.
func (b *Barrier) Wait() {
	b.mu.Lock()
	b.arrived++
	close(b.arrival)
	b.arrival = make(chan struct{})
	b.mu.Unlock()
	<-b.opened
}

// AwaitArrivals blocks until Wait has been called n times in all.
func (b *Barrier) AwaitArrivals(n int) {
	b.t.Helper()
	for giveUp := time.After(patience); ; {
		b.mu.Lock()
		arrived, arrival := b.arrived, b.arrival
		b.mu.Unlock()
		if arrived >= n {
			return
		}
		select {
		case <-arrival:
		case <-giveUp:
			b.t.Fatalf("%d of %d reached the barrier", arrived, n)
		}
	}
}

// Open lets everyone through, now and later.
func (b *Barrier) Open() { b.opening.Do(func() { close(b.opened) }) }
