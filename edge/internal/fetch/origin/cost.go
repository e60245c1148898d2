package origin

import (
	"context"
	"time"
)

// Attempts is what one or more requests have cost the origins.
type Attempts struct {
	Count int
	// Took is their time until a response's header or a failure, and Last the origin that had the last.
	Took time.Duration
	Last string
}

type attemptsKey struct{}

// CountingAttempts has RoundTrip add to a before it returns, for the requests of a context.
func CountingAttempts(ctx context.Context, a *Attempts) context.Context {
	return context.WithValue(ctx, attemptsKey{}, a)
}

func noteAttempt(ctx context.Context, origin string, took time.Duration) {
	if a, counting := ctx.Value(attemptsKey{}).(*Attempts); counting {
		a.Count, a.Took, a.Last = a.Count+1, a.Took+took, origin
	}
}
