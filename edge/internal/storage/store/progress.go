package store

import (
	"context"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// progress wakes all who wait for some background work.
type progress struct {
	mu   sync.Mutex
	made chan struct{} // nil if nobody waits
}

func (p *progress) fire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.made != nil {
		close(p.made)
		p.made = nil
	}
}

func (p *progress) next() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.made == nil {
		p.made = make(chan struct{})
	}
	return p.made
}

// await calls check after each progress, and each beat, until that is done or hopeless, the limit has passed or ctx
// has ended. It reports whether it was done.
func (p *progress) await(ctx context.Context, limit time.Duration, check func() (done, hopeless bool)) bool {
	for began := Now(); ; {
		made := p.next()
		if done, hopeless := check(); done || hopeless || ctx.Err() != nil || Now().Sub(began) >= limit {
			return done
		}
		wait.Out(ctx, wait.Beat, made)
	}
}
