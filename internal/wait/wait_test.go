package wait

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestTicksEndWithTheContextOrTheLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3500*time.Millisecond)
		defer cancel()
		for range Ticks(ctx, time.Second) {
			break
		}
		ticks := 0
		for range Ticks(ctx, time.Second) {
			ticks++
		}
		if ticks != 2 {
			t.Errorf("%d ticks in 2.5 s, want 2", ticks)
		}
	})
}

func TestSignalsCoalesceAndNeverBlock(t *testing.T) {
	due := make(chan struct{}, 1)
	Signal(due)
	Signal(due)
	if err := On(t.Context(), due); err != nil {
		t.Errorf("the signal gave %v", err)
	}
	cause := errors.New("closed")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	if err := On(ctx, due); !errors.Is(err, cause) {
		t.Errorf("with no signal left, got %v, want the cause", err)
	}
}

func TestTicksThatBeginApartShareTheirWakeUps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := func(interval time.Duration) (at time.Time) {
			for at = range Ticks(t.Context(), interval) {
				break
			}
			return at
		}
		began, ticks := time.Now(), make(chan time.Time)
		for _, interval := range []time.Duration{time.Second, time.Second, 930 * time.Millisecond} {
			go func() { ticks <- first(interval) }()
			time.Sleep(40 * time.Millisecond)
		}
		for _, want := range []time.Duration{time.Second, time.Second, 1010 * time.Millisecond} {
			if got := (<-ticks).Sub(began); got != want {
				t.Errorf("a tick came after %v, want %v", got, want)
			}
		}
	})
}
