package cluster

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/lossy"
)

// Most writes are to URLs that nobody caches. An edge that keeps sending purges of one name, or of ever new names of
// one group, asks with the next for that scope to be delegated. Once every edge has done so, they
// have an agreement, and such writes need no message until an edge reclaims the scope (delegation.go).

const (
	// agreementLife counts from before the delegations were asked for, so an agreement ends before they do.
	agreementLife = 20 * time.Second
	// askInterval bounds how often a scope is asked for, and so how often a fetch has to reclaim it.
	askInterval   = 5 * time.Second
	maxAgreements = 1 << 12
)

// scopes are the ID of a name, and those of its groups from the narrowest, which may be 0.
type scopes [1 + len(store.Groups{})]uint64

func scopesOf(name string) scopes {
	g := store.GroupsOf(name)
	return scopes{store.NormalID(name), g[0], g[1], g[2]}
}

// askAfter is how many writes make each scope worth asking for. A wider one is likelier to be reclaimed.
var askAfter = [len(scopes{})]uint32{2, 4, 16, 64}

type agreement struct {
	scope  uint64
	ofName bool
	// asked is when the last delegations were asked for, and until is 0 before all have been given.
	asked, until store.Time
	used         bool // since asked
}

// agreements are those of this edge as a writer. The invalidator's lock guards them.
type agreements struct {
	byScope map[uint64]*agreement
	sent    [len(scopes{})]lossy.Table[sighting]
}

func newAgreements() agreements {
	t := agreements{byScope: map[uint64]*agreement{}}
	for width := range t.sent {
		t.sent[width] = lossy.New[sighting](256)
	}
	return t
}

// A sighting counts the recent purges that were sent under a scope.
type sighting struct {
	count       uint32
	last, asked store.Time
}

// covering returns the narrowest agreement in force, or nil.
func (t *agreements) covering(s scopes, now store.Time) *agreement {
	for _, scope := range s {
		if a := t.byScope[scope]; a != nil && now < a.until {
			a.used = true
			return a
		}
	}
	return nil
}

// propose counts a purge that is about to be sent, and returns the agreements to ask for with it. They are in the
// table from now on, so that a Reclaim which overtakes the delegations ends them all the same.
func (t *agreements) propose(s scopes, now store.Time) (asks []*agreement) {
	for width, scope := range s {
		if scope == 0 {
			continue
		}
		seen, _ := t.sent[width].Get(scope)
		if now.Sub(seen.last) > agreementLife {
			seen = sighting{}
		}
		repeated := width == 0 && seen.count > 0
		seen.count, seen.last = seen.count+1, now
		if seen.count >= askAfter[width] && now.Sub(seen.asked) > askInterval && t.byScope[scope] == nil && len(t.byScope) < maxAgreements {
			a := &agreement{scope: scope, ofName: width == 0, asked: now}
			t.byScope[scope], seen.asked, asks = a, now, append(asks, a)
		}
		if t.sent[width].Put(scope, seen); repeated {
			break // Only new names speak for a group.
		}
	}
	return asks
}

// keepDelegated gives up those of the asks that this edge itself has not delegated.
func (t *agreements) keepDelegated(asks []*agreement, delegated []uint64) []*agreement {
	return slices.DeleteFunc(asks, func(a *agreement) bool {
		refused := !slices.Contains(delegated, a.scope)
		if refused && t.byScope[a.scope] == a {
			delete(t.byScope, a.scope)
		}
		return refused
	})
}

// settle puts in force those of the asks that all have delegated. Those that were given far apart do not add up,
// since a copy may have passed from the later edge to the earlier.
func (t *agreements) settle(asks []*agreement, delegatedByAll func(scope uint64) bool, now store.Time) {
	for _, a := range asks {
		switch {
		case t.byScope[a.scope] != a:
		case delegatedByAll(a.scope) && now.Sub(a.asked) < afterSharing:
			a.until = a.asked.Add(agreementLife)
		case a.until == 0:
			delete(t.byScope, a.scope)
		}
	}
}

// due drops the agreements that have ended, and returns those to renew.
func (t *agreements) due(now store.Time) (asks []*agreement) {
	maps.DeleteFunc(t.byScope, func(_ uint64, a *agreement) bool {
		return now.Sub(a.asked) > agreementLife || a.until != 0 && a.until <= now
	})
	for _, a := range t.byScope {
		if a.used && now.Sub(a.asked) > agreementLife/2 {
			a.asked, a.used, asks = now, false, append(asks, a)
		}
	}
	return asks
}

// keepRenewing extends the agreements in use, with no write waiting.
func (v *Invalidator) keepRenewing() {
	for v.jobs.Sleep(agreementLife / 10) {
		v.delegations.expire(store.Now())
		v.renew(store.Now())
	}
}

func (v *Invalidator) renew(now store.Time) {
	v.mu.Lock()
	asks := v.agreements.due(now)
	v.mu.Unlock()
	if len(asks) == 0 {
		return
	}
	in := v.newRequest()
	for _, a := range asks {
		in.Promises.Renewed = append(in.Promises.Renewed, a.scope)
	}
	own := v.delegations.give(in.Promises)
	slices.Sort(own)
	heard := v.tell(in)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.agreements.settle(asks, func(scope uint64) bool {
		_, delegated := slices.BinarySearch(own, scope)
		return delegated && heard.delegatedByAll(scope)
	}, store.Now())
}

// Reclaim ends an agreement for a peer that is about to fetch.
func (v *Invalidator) Reclaim(_ context.Context, in *api.ReclaimRequest) (*api.ReclaimResponse, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.agreements.byScope, in.Scope)
	return new(api.ReclaimResponse), nil
}
