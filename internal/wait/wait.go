// Package wait waits for time or a signal until a context ends, and sends without waiting.
package wait

import (
	"context"
	"iter"
	"time"
)

// For returns nil once d has passed, or the error of ctx if that ends first.
func For(ctx context.Context, d time.Duration) error {
	if Out(ctx, d, nil) {
		return nil
	}
	return ctx.Err()
}

// Out reports whether all of d has passed, with no signal and before ctx has ended.
func Out(ctx context.Context, d time.Duration, signal <-chan struct{}) bool {
	select {
	case <-time.After(d):
		return true
	case <-signal:
	case <-ctx.Done():
	}
	return false
}

// Retry calls attempt until it succeeds, and at least once. Past the limit, it
// returns the last error.
func Retry(ctx context.Context, limit time.Duration, attempt func() error) error {
	for deadline := time.Now().Add(limit); ; {
		err := attempt()
		if err == nil || !time.Now().Before(deadline) {
			return err
		}
		if err := For(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

// On returns nil once a signal comes, or the cause of ctx if that ends first.
func On(ctx context.Context, signal <-chan struct{}) error {
	select {
	case <-signal:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Beat is what periodic work keeps time by. Waking an idle process costs far more than most such work, so all
// whose intervals are multiples of it share their wake-ups.
const Beat = 250 * time.Millisecond

// Ticks yields the time at each interval, until ctx ends. A multiple of Beat ends on the nearest beat.
func Ticks(ctx context.Context, interval time.Duration) iter.Seq[time.Time] {
	return func(yield func(time.Time) bool) {
		timer := time.NewTimer(untilTick(time.Now(), interval))
		defer timer.Stop()
		for more := true; more; {
			select {
			case <-timer.C:
				now := time.Now()
				timer.Reset(untilTick(now, interval))
				more = yield(now)
			case <-ctx.Done():
				return
			}
		}
	}
}

func untilTick(now time.Time, interval time.Duration) time.Duration {
	if interval%Beat != 0 {
		return interval
	}
	return now.Add(interval).Round(Beat).Sub(now)
}

// Offer drops the item if the queue is full.
func Offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}

// Signal wakes whoever waits on a channel with room for one, now or when it next looks.
func Signal(due chan<- struct{}) { Offer(due, struct{}{}) }
