package origin

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// A name in use is looked up again, behind the requests, after lookupInterval. An answer that is older than
	// lookupLife, as after a quiet spell, is not used: requests wait for the next, up to lookupWait.
	lookupInterval = 15 * time.Second
	lookupLife     = 45 * time.Second
	lookupWait     = 2 * time.Second
	lookupTimeout  = 10 * time.Second
)

// name follows an origin's host name, so that open connections do not keep requests at an address it has left.
type name struct {
	lookup func(context.Context) ([]netip.Addr, error)

	mu        sync.Mutex
	addresses []netip.Addr // nil if the last lookup failed
	checked   time.Time
	pending   chan struct{} // closed when the lookup under way ends
}

// leadsTo reports whether c's address is still one of the name's. While the resolver fails, any is.
func (n *name) leadsTo(ctx context.Context, c *conn) bool {
	if n == nil || time.Since(c.dialed) < lookupInterval {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.follow(ctx) >= lookupLife {
		pending := n.pending
		n.mu.Unlock()
		wait.Out(ctx, lookupWait, pending)
		n.mu.Lock()
	}
	return n.addresses == nil || c.dialed.After(n.checked) || slices.Contains(n.addresses, c.remote)
}

// known returns the last answer and its time, and whether it may be used. It never waits.
func (n *name) known(ctx context.Context) (addresses []netip.Addr, checked time.Time, recent bool) {
	if n == nil {
		return nil, checked, false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.addresses, n.checked, n.follow(ctx) < lookupLife
}

// follow starts a lookup if one is due, and returns the age of the last. The caller holds n.mu.
func (n *name) follow(ctx context.Context) time.Duration {
	age := time.Since(n.checked)
	if age >= lookupInterval && n.pending == nil {
		n.pending = make(chan struct{})
		go n.refresh(context.WithoutCancel(ctx))
	}
	return age
}

func (n *name) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	found, _ := n.lookup(ctx)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.addresses, n.checked = nil, time.Now()
	for _, address := range found {
		n.addresses = append(n.addresses, address.Unmap())
	}
	close(n.pending)
	n.pending = nil
}
