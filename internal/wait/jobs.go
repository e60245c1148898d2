package wait

import (
	"context"
	"iter"
	"sync"
	"time"
)

// Jobs are goroutines that end together.
type Jobs struct {
	// Life ends with Stop.
	Life context.Context
	stop context.CancelFunc
	mu   sync.Mutex
	work sync.WaitGroup
}

// NewJobs returns jobs that have the values of ctx, and outlast it.
func NewJobs(ctx context.Context) *Jobs {
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	return &Jobs{Life: life, stop: stop}
}

// Go starts each job, unless Stop has been called.
func (j *Jobs) Go(jobs ...func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, job := range jobs {
		if j.Life.Err() == nil {
			j.work.Go(job)
		}
	}
}

// Sleep reports whether the jobs are still to run after d.
func (j *Jobs) Sleep(d time.Duration) bool { return For(j.Life, d) == nil }

// Stop tells the jobs to end, and returns the function that waits until they have.
func (j *Jobs) Stop() (wait func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.stop()
	return j.work.Wait
}

// Items yields what comes on a queue, until ctx ends.
func Items[T any](ctx context.Context, queue <-chan T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for more := true; more; {
			select {
			case item := <-queue:
				more = yield(item)
			case <-ctx.Done():
				return
			}
		}
	}
}

// Batch returns an item and those that are queued behind it, up to most in all. It is for a queue's only reader.
func Batch[T any](first T, queue <-chan T, most int) []T {
	batch := []T{first}
	for range min(len(queue), most-1) {
		batch = append(batch, <-queue)
	}
	return batch
}

// Each calls do for all items at once, and returns when every call has.
func Each[T any](items []T, do func(i int, item T)) {
	var calls sync.WaitGroup
	for i, item := range items {
		calls.Go(func() { do(i, item) })
	}
	calls.Wait()
}
