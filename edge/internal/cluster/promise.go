package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

// An edge promises a writer to store nothing under a scope only if it holds nothing there and is fetching nothing.
// It keeps the promise by making a Claim before each fetch. Copies from peers need none: while any edge has
// something to copy, and for as long as a copy can be on its way, that edge promises nothing and there is no agreement.

const (
	// promiseLife allows for clocks that run at different rates.
	promiseLife = agreementLife + time.Second
	// afterSharing outlasts a response that was shared but not stored, as in a peer's front tier.
	afterSharing = 15 * time.Second
	afterHolding = transfer.Timeout + afterSharing
	maxPromises  = 1 << 14
	// After so many fetches in a row that could not be shared, the next is expected to fare alike.
	vainFetches = 4
)

// promises are those that this edge has given, itself included.
type promises struct {
	members     *membership.List
	store       *store.Store
	jobs        *wait.Jobs
	peerTimeout time.Duration
	reclaims    prometheus.Counter
	// own is this edge as a writer.
	own api.WriteServiceServer

	mu      sync.Mutex
	byScope map[uint64][]*promise
	count   int
	// lapsed is when a promise last left the table.
	lapsed store.Time
	claims map[uint64]int // by scope
	// shared has, in two cells for each scope, the second in which a response was last shared under it.
	shared []uint32
	vain   [1 << 10]vainRun
	// broken has the last few writers that were taken for dead.
	broken []uint64
}

type promise struct {
	scope, writer uint64
	until         store.Time
	// reclaiming is closed when the call that is under way ends, and unanswered is set once one has failed.
	reclaiming chan struct{}
	unanswered bool
}

type vainRun struct {
	scope uint64
	count int
}

func (t *promises) size() int64 { return 4 * int64(len(t.shared)) }

func (t *promises) cells(scope uint64) [2]*uint32 {
	n := uint32(len(t.shared))
	return [2]*uint32{&t.shared[uint32(scope)%n], &t.shared[uint32(scope>>32)%n]}
}

func second(t store.Time) uint32 { return uint32(time.Duration(t) / time.Second) }

// give returns the scopes that it has promised.
func (t *promises) give(in *api.PromiseRequest) (promised []uint64) {
	// A writer that this edge does not know could not be reached to reclaim them.
	if len(in.GetNames())+len(in.GetGroups())+len(in.GetRenewed()) == 0 || t.members.View().ByRun(in.Writer) == nil {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now := store.Now()
	for i, scope := range slices.Concat(in.Renewed, in.Names, in.Groups) {
		var p *promise
		if at := slices.IndexFunc(t.byScope[scope], func(p *promise) bool { return p.writer == in.Writer }); at >= 0 {
			p = t.byScope[scope][at]
		}
		cells := t.cells(scope)
		switch renewed, group := i < len(in.Renewed), i >= len(in.Renewed)+len(in.Names); {
		case t.claims[scope] > 0, p != nil && (p.reclaiming != nil || p.unanswered),
			renewed && (p == nil || p.until <= now),
			!renewed && min(*cells[0], *cells[1]) >= second(now.Add(-afterSharing)),
			group && t.store.HeldSince(scope, now.Add(-afterHolding)),
			p == nil && t.count >= maxPromises:
			continue
		case p == nil:
			p = &promise{scope: scope, writer: in.Writer}
			t.byScope[scope] = append(t.byScope[scope], p)
			t.count++
		}
		p.until, promised = now.Add(promiseLife), append(promised, scope)
	}
	return promised
}

// drop removes those of a scope's promises that have ended. The caller holds mu.
func (t *promises) drop(scope uint64, now store.Time) {
	all := t.byScope[scope]
	left := slices.DeleteFunc(all, func(p *promise) bool { return p.until <= now })
	if len(left) == len(all) {
		return
	}
	t.count, t.lapsed = t.count-len(all)+len(left), now
	if t.byScope[scope] = left; len(left) == 0 {
		delete(t.byScope, scope)
	}
}

func (t *promises) expire(now store.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for scope := range t.byScope {
		t.drop(scope, now)
	}
}

// A Claim lets one fetch be stored and shared. While it lasts, the edge promises nothing that covers the name.
type Claim struct {
	t      *promises
	scopes scopes
	began  store.Time
	// holds is set while it keeps promises from being given, and clear if none was in force when the origin was asked.
	holds, clear, shared bool
}

// Claim comes before the origin is asked for a name, and takes back the promises that cover it. That is spared if
// recent responses of its kind could not be shared, unless this one is expected to be. The Claim must be ended.
func (v *Invalidator) Claim(name string, expected bool) *Claim {
	t := v.promises
	c := &Claim{t: t, scopes: scopesOf(name), began: store.Now()}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !expected && c.run().count >= vainFetches {
		return c
	}
	c.hold(+1)
	var calls []chan struct{}
	for _, scope := range c.scopes {
		t.drop(scope, c.began)
		for _, p := range t.byScope[scope] {
			if p.reclaiming == nil {
				p.reclaiming = make(chan struct{})
				go t.reclaim(p)
			}
			if !p.unanswered {
				calls = append(calls, p.reclaiming)
			}
		}
	}
	if len(calls) > 0 {
		t.mu.Unlock()
		for _, ended := range calls {
			<-ended
		}
		t.mu.Lock()
	}
	c.clear = !c.covered()
	return c
}

// run returns the count for the name's shape or, if it has none, for the name. The caller holds mu.
func (c *Claim) run() *vainRun {
	scope := c.scopes[1]
	if scope == 0 {
		scope = c.scopes[0]
	}
	run := &c.t.vain[scope%uint64(len(c.t.vain))]
	if run.scope != scope {
		*run = vainRun{scope: scope}
	}
	return run
}

func (c *Claim) covered() bool {
	return slices.ContainsFunc(c.scopes[:], func(scope uint64) bool { return len(c.t.byScope[scope]) > 0 })
}

func (c *Claim) hold(sign int) {
	c.holds = sign > 0
	for _, scope := range c.scopes {
		if c.t.claims[scope] += sign; c.t.claims[scope] == 0 {
			delete(c.t.claims, scope)
		}
	}
}

// Share reports whether the response, which HTTP allows to be shared, may be: no write can have been withheld from
// this edge since the origin was asked.
func (c *Claim) Share() bool {
	t := c.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if !c.holds {
		c.hold(+1)
		c.clear = !c.covered() && t.lapsed < c.began
	}
	c.shared = true
	return c.clear
}

// End comes once the response has been stored, or never will be.
func (c *Claim) End() {
	t, now := c.t, second(store.Now())
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.holds {
		c.hold(-1)
	}
	run := c.run()
	if run.count = min(run.count+1, vainFetches); !c.shared {
		return
	}
	run.count = 0
	for _, scope := range c.scopes {
		cells := t.cells(scope)
		*cells[0], *cells[1] = now, now
	}
}

// reclaim ends a promise if its writer says so, or is gone. One that is only silent may still be withholding writes.
func (t *promises) reclaim(p *promise) {
	in := &api.ReclaimRequest{Scope: p.scope}
	ctx, cancel := context.WithTimeout(t.jobs.Life, min(t.peerTimeout, promiseLife))
	defer cancel()
	view := t.members.View()
	writer := view.ByRun(p.writer)
	var err error
	if writer == view.Self {
		_, err = t.own.Reclaim(ctx, in)
	} else if writer != nil {
		_, err = api.NewWriteServiceClient(t.members.Conn(writer)).Reclaim(ctx, in)
	}
	t.reclaims.Inc()
	gone := writer == nil || status.Code(err) == codes.Unavailable && !writer.Enrolled

	t.mu.Lock()
	defer t.mu.Unlock()
	if gone && !slices.Contains(t.broken, p.writer) {
		const remembered = 64
		t.broken = append(t.broken[max(len(t.broken)+1-remembered, 0):], p.writer)
	}
	if p.unanswered = err != nil && !gone; !p.unanswered {
		p.until = 0
		t.drop(p.scope, store.Now())
	}
	close(p.reclaiming)
	p.reclaiming = nil
}

// brokenTo reports whether a writer may be wrong to think that this edge has kept its promises.
func (t *promises) brokenTo(writer uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Contains(t.broken, writer)
}
