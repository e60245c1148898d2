package cluster

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/cluster/transfer"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
	"github.com/covey-cdn/covey/internal/wait"
)

// An edge delegates a scope to a writer: it stores nothing under the scope, so the writer need not tell it of writes
// there. It does so only if it holds nothing there and is fetching nothing, and it makes a Claim before each fetch to
// take the scope back. Copies from peers need none: while any edge has something to copy, and for as long as a copy
// can be on its way, that edge delegates nothing and there is no agreement. On the wire a delegation is a Promise.

const (
	// delegationLife allows for clocks that run at different rates.
	delegationLife = agreementLife + time.Second
	// afterSharing outlasts a response that was shared but not stored, as in a peer's pull buffer.
	afterSharing   = 15 * time.Second
	afterHolding   = transfer.Timeout + afterSharing
	maxDelegations = 1 << 14
	// After so many fetches in a row that could not be shared, the next is expected to fare alike.
	maxUnshared = 4
)

// delegations are those that this edge has given, itself included.
type delegations struct {
	members     *membership.List
	store       *store.Store
	jobs        *wait.Jobs
	peerTimeout time.Duration
	reclaims    prometheus.Counter
	// own is this edge as a writer.
	own    api.WriteServiceServer
	recent *recentWrites

	// shared has, in two cells for each scope, the second in which a response was last shared under it.
	shared []atomic.Uint32
	// unshared counts by scope the fetches in a row that could not be shared.
	unshared lossy.Table[uint32]

	// A fetch locks one stripe, by its name, and may then read the fields below. To change them takes every stripe.
	stripes [32]claimStripe
	byScope map[uint64][]*delegation
	count   int
	// lapsed is when a delegation last left the table.
	lapsed store.Time
	// broken has the last few writers that were taken for dead.
	broken []uint64
}

type delegation struct {
	scope, writer uint64
	until         store.Time
	// reclaiming is closed when the call that is under way ends, and unanswered is set once one has failed.
	reclaiming chan struct{}
	unanswered bool
}

type claimStripe struct {
	sync.Mutex
	claims map[uint64]int // by scope
	_      [48]byte
}

func (t *delegations) lockAll() {
	for i := range t.stripes {
		t.stripes[i].Lock()
	}
}

func (t *delegations) unlockAll() {
	for i := range t.stripes {
		t.stripes[i].Unlock()
	}
}

func (t *delegations) claimed(scope uint64) bool {
	for i := range t.stripes {
		if t.stripes[i].claims[scope] > 0 {
			return true
		}
	}
	return false
}

func (t *delegations) size() int64 { return 4 * int64(len(t.shared)) }

func (t *delegations) cells(scope uint64) [2]*atomic.Uint32 {
	n := uint32(len(t.shared))
	return [2]*atomic.Uint32{&t.shared[uint32(scope)%n], &t.shared[uint32(scope>>32)%n]}
}

func second(t store.Time) uint32 { return uint32(time.Duration(t) / time.Second) }

// give returns the scopes that it has delegated.
func (t *delegations) give(in *api.PromiseRequest) (delegated []uint64) {
	// A writer that this edge does not know could not be reached to reclaim them.
	if len(in.GetNames())+len(in.GetGroups())+len(in.GetRenewed()) == 0 || t.members.View().ByRun(in.Writer) == nil {
		return nil
	}
	t.lockAll()
	defer t.unlockAll()
	now := store.Now()
	for i, scope := range slices.Concat(in.Renewed, in.Names, in.Groups) {
		var p *delegation
		if at := slices.IndexFunc(t.byScope[scope], func(p *delegation) bool { return p.writer == in.Writer }); at >= 0 {
			p = t.byScope[scope][at]
		}
		cells := t.cells(scope)
		switch renewed, group := i < len(in.Renewed), i >= len(in.Renewed)+len(in.Names); {
		case t.claimed(scope), p != nil && (p.reclaiming != nil || p.unanswered),
			renewed && (p == nil || p.until <= now),
			!renewed && min(cells[0].Load(), cells[1].Load()) >= second(now.Add(-afterSharing)),
			group && t.store.Holdings.HeldSince(scope, now.Add(-afterHolding)),
			p == nil && t.count >= maxDelegations:
			continue
		case p == nil:
			p = &delegation{scope: scope, writer: in.Writer}
			t.byScope[scope] = append(t.byScope[scope], p)
			t.count++
		}
		p.until, delegated = now.Add(delegationLife), append(delegated, scope)
	}
	return delegated
}

// drop removes those of a scope's delegations that have ended. The caller holds every stripe.
func (t *delegations) drop(scope uint64, now store.Time) {
	all := t.byScope[scope]
	left := slices.DeleteFunc(all, func(p *delegation) bool { return p.until <= now })
	if len(left) == len(all) {
		return
	}
	t.recent.noteScope(scope)
	t.count, t.lapsed = t.count-len(all)+len(left), now
	if t.byScope[scope] = left; len(left) == 0 {
		delete(t.byScope, scope)
	}
}

func (t *delegations) expire(now store.Time) {
	t.lockAll()
	defer t.unlockAll()
	for scope := range t.byScope {
		t.drop(scope, now)
	}
}

// A Claim lets one fetch be stored and shared. While it lasts, the edge delegates nothing that covers the name.
type Claim struct {
	t      *delegations
	stripe *claimStripe
	scopes scopes
	began  store.Time
	// holds is set while it keeps delegations from being given, and clear if none was in force when the origin was asked.
	holds, clear, shared bool
}

// Claim comes before the origin is asked for a name, and takes back the delegations that cover it. That is spared if
// recent responses of its kind could not be shared, unless this one is expected to be. The Claim must be ended.
func (v *Invalidator) Claim(name string, expected bool) *Claim {
	t := v.delegations
	c := &Claim{t: t, scopes: scopesOf(name), began: store.Now()}
	c.stripe = &t.stripes[c.scopes[0]%uint64(len(t.stripes))]
	if unshared, _ := t.unshared.Get(c.kind()); !expected && unshared >= maxUnshared {
		return c
	}
	c.stripe.Lock()
	defer c.stripe.Unlock()
	if c.hold(+1); c.covered() {
		c.stripe.Unlock()
		for _, ended := range t.reclaimAll(c.scopes, c.began) {
			<-ended
		}
		c.stripe.Lock()
	}
	c.clear = !c.covered()
	return c
}

// reclaimAll takes back the delegations of some scopes, and returns the calls that are worth waiting for.
func (t *delegations) reclaimAll(s scopes, now store.Time) (calls []chan struct{}) {
	t.lockAll()
	defer t.unlockAll()
	for _, scope := range s {
		t.drop(scope, now)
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
	return calls
}

// kind is the scope of the name's shape or, if it has none, of the name.
func (c *Claim) kind() uint64 { return cmp.Or(c.scopes[1], c.scopes[0]) }

func (c *Claim) covered() bool { return c.t.hasAny(c.scopes) }

// hasAny reports whether one of the scopes is delegated. The caller holds a stripe.
func (t *delegations) hasAny(s scopes) bool {
	return slices.ContainsFunc(s[:], func(scope uint64) bool { return len(t.byScope[scope]) > 0 })
}

// covers is hasAny for a caller that holds no stripe.
func (t *delegations) covers(s scopes) bool {
	stripe := &t.stripes[s[0]%uint64(len(t.stripes))]
	stripe.Lock()
	defer stripe.Unlock()
	return t.hasAny(s)
}

func (c *Claim) hold(sign int) {
	if c.holds = sign > 0; c.stripe.claims == nil {
		c.stripe.claims = map[uint64]int{}
	}
	for _, scope := range c.scopes {
		if c.stripe.claims[scope] += sign; c.stripe.claims[scope] == 0 {
			delete(c.stripe.claims, scope)
		}
	}
}

// Share reports whether the response, which HTTP allows to be shared, may be: no write can have been withheld from
// this edge since the origin was asked.
func (c *Claim) Share() bool {
	c.stripe.Lock()
	defer c.stripe.Unlock()
	if !c.holds {
		c.hold(+1)
		c.clear = !c.covered() && c.t.lapsed < c.began
	}
	c.shared = true
	return c.clear
}

// End comes once the response has been stored, or never will be.
func (c *Claim) End() {
	t, now := c.t, second(store.Now())
	c.stripe.Lock()
	defer c.stripe.Unlock()
	if c.holds {
		c.hold(-1)
	}
	// All the misses of a site may share these cache lines, so only a change is written.
	was, _ := t.unshared.Get(c.kind())
	unshared := min(was+1, maxUnshared)
	if c.shared {
		unshared = 0
		for _, scope := range c.scopes {
			for _, cell := range t.cells(scope) {
				if cell.Load() < now {
					cell.Store(now)
				}
			}
		}
	}
	if unshared != was {
		t.unshared.Put(c.kind(), unshared)
	}
}

// reclaim ends a delegation if its writer says so, or is gone. One that is only silent may still be withholding writes.
func (t *delegations) reclaim(p *delegation) {
	in := &api.ReclaimRequest{Scope: p.scope}
	ctx, cancel := context.WithTimeout(t.jobs.Life, min(t.peerTimeout, delegationLife))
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

	t.lockAll()
	defer t.unlockAll()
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

// brokenTo reports whether a writer may be wrong to think that this edge has kept its delegations.
func (t *delegations) brokenTo(writer uint64) bool {
	t.stripes[0].Lock()
	defer t.stripes[0].Unlock()
	return slices.Contains(t.broken, writer)
}
