// Package wait lets time pass, until a context ends.
package wait

import (
	"context"
	"time"
)

// For returns nil once d has passed, or the error of ctx if that ends first.
func For(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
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
