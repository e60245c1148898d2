package cluster

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/filter"
	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/placement"
)

const cursorVersion = 1

// A follower applies the coordinator's purge log to the store.
type follower struct {
	n         *Node
	heartbeat time.Duration
	lease     *lease
	caughtUp  event
	// position is nil until an edge that began empty has found a log.
	position atomic.Pointer[api.LogPosition]

	// Only the link touches these.
	restored bool
	// previous is where the edge left a log that has been lost since, for as
	// long as it may have missed something there.
	previous *api.LogPosition

	mu       sync.Mutex
	furthest *api.LogPosition // that a peer has told of
}

func newFollower(n *Node) *follower {
	f := &follower{n: n, heartbeat: time.Second, caughtUp: newEvent(), lease: newLease(n.Store, n.cfg.PurgeLease)}
	if n.cfg.PurgeLease > 0 {
		f.heartbeat = min(f.heartbeat, n.cfg.PurgeLease/4)
	}
	if !f.holdsNothing() {
		// A cursor that cannot be read is before every log, so the cache is dropped.
		f.restored = true
		f.position.Store(decodeCursor(n.Store.PurgeCursor()))
		f.lease.doubt()
	}
	return f
}

func (f *follower) holdsNothing() bool {
	for range f.n.Store.Inventory() {
		return false
	}
	return f.n.Store.Stats().SpareEntries == 0
}

func encodeCursor(p *api.LogPosition) []byte {
	cursor, _ := proto.MarshalOptions{}.MarshalAppend([]byte{cursorVersion}, p) // two numbers cannot fail
	return cursor
}

func decodeCursor(cursor []byte) *api.LogPosition {
	p := new(api.LogPosition)
	if len(cursor) == 0 || cursor[0] != cursorVersion || proto.Unmarshal(cursor[1:], p) != nil {
		return new(api.LogPosition)
	}
	return p
}

func (f *follower) hello(self *api.Member) *api.Hello {
	return &api.Hello{
		Member: self, Position: f.position.Load(), Restored: f.restored,
		UptimeNanos: int64(store.Now().Sub(f.n.started)),
	}
}

// follow applies what a message says of the log.
func (f *follower) follow(in *api.LinkResponse) error {
	if in.Welcome != nil {
		f.resume(in.Welcome)
	}
	if f.previous != nil && f.previous.Before(in.Predecessor) {
		f.dropCache("another edge had applied purges from a log that is now lost")
	}
	if len(in.Records) > 0 {
		at := proto.CloneOf(f.position.Load())
		var purges []*api.Purge
		for _, r := range in.Records {
			if at.Sequence++; r.Sequence != at.Sequence {
				return fmt.Errorf("purge record %d came in place of %d", r.Sequence, at.Sequence)
			}
			if !f.n.writes.informedOf(r.Purges) {
				purges = f.n.writes.applied.appendNew(purges, r.Purges)
			}
		}
		f.apply(purges)
		f.advance(at)
	}
	if f.position.Load().GetSequence() < in.Welcome.GetHead() {
		f.lease.doubt() // the rest of what it missed takes further messages
	}
	if in.Heartbeat != 0 {
		f.lease.renew(store.Time(in.Heartbeat))
		f.caughtUp.fire()
	}
	return nil
}

func (f *follower) resume(w *api.Welcome) {
	switch at := f.position.Load(); {
	case w.DropCache:
		f.dropCache("the purge log no longer reaches back to where this edge left it")
	case at == nil && store.Now().Sub(f.n.started) > time.Duration(w.LogAgeNanos) && !f.holdsNothing():
		f.previous = new(api.LogPosition) // it has been filling since before this log began
	case at != nil && at.Log != w.Position.GetLog():
		f.previous = at
	}
	f.restored = false
	f.advance(&api.LogPosition{Log: w.Position.GetLog(), Sequence: w.Position.GetSequence()})
}

func (f *follower) advance(to *api.LogPosition) {
	f.n.Store.SetPurgeCursor(encodeCursor(to))
	f.position.Store(to)
}

func (f *follower) dropCache(why string) {
	f.n.Log.Warn("dropping the cache", "reason", why)
	f.n.metrics.drops.Inc()
	f.apply([]*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL}})
	f.previous = nil
}

// version is what gossip tells other edges of this one's position.
func (f *follower) version() []byte {
	if at := f.position.Load(); at.GetSequence() > 0 {
		return encodeCursor(at)
	}
	return nil
}

// heard takes a peer's position. An edge that reaches its peers but not the
// coordinator learns this way that it is missing purges, well within its lease.
func (f *follower) heard(version []byte) {
	theirs := decodeCursor(version)
	if !f.position.Load().Before(theirs) || f.lease.age() < 3*f.heartbeat {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.furthest.Before(theirs) {
		f.furthest = theirs
		f.lease.doubt()
	}
}

// apply hands purges to the store together.
func (f *follower) apply(purges []*api.Purge) {
	n := f.n
	if len(purges) == 0 {
		return
	}
	var rules []store.Purge
	var ids []uint64
	for _, p := range purges {
		if ids = append(ids, p.NameIds...); len(p.NameIds) == 0 {
			rules = n.appendRules(rules, p)
		}
	}
	err := n.Store.Purge(rules...)
	if err == nil && len(ids) > 0 {
		err = n.Store.PurgeIDs(ids)
	}
	if err != nil {
		n.Log.Error("cannot apply a purge", "error", err)
	}
	n.metrics.purges.Add(float64(len(purges)))
	n.purged.Store(int64(store.Now()))
}

func (n *Node) appendRules(rules []store.Purge, p *api.Purge) []store.Purge {
	rule := store.Purge{Value: string(p.Value), Soft: p.Soft, Refresh: p.Refresh}
	if p.Filter != nil {
		rule.Filter, _ = filter.Compile(p.Filter) // Without it, more is purged.
	}
	switch p.Kind {
	case api.PurgeKind_PURGE_KIND_NAME:
		rule.Kind = store.Name
	case api.PurgeKind_PURGE_KIND_URL:
		// The name as written goes too, in case the key rules have changed since it was stored.
		written, keyed := placement.Name(rule.Value), n.name(rule.Value)
		if rule.Kind, rule.Value = store.Name, keyed; store.Normal(written) != store.Normal(keyed) {
			rules = append(rules, store.Purge{Kind: store.Name, Value: written, Soft: p.Soft, Refresh: p.Refresh})
		}
	case api.PurgeKind_PURGE_KIND_PREFIX:
		rule.Kind, rule.Value = store.Prefix, placement.Name(rule.Value)
	case api.PurgeKind_PURGE_KIND_TAG:
		if rule.Kind = store.Tag; strings.Contains(rule.Value, ",") {
			// It may have been copied from a response's list.
			for tag := range strings.FieldsFuncSeq(rule.Value, func(c rune) bool { return c == ',' || c == ' ' }) {
				rules = append(rules, store.Purge{Kind: store.Tag, Value: tag, Soft: p.Soft, Refresh: p.Refresh})
			}
		}
	case api.PurgeKind_PURGE_KIND_SITE:
		// A site is its host on any port.
		host, _, _ := strings.Cut(placement.Name(rule.Value), "/")
		host = strings.TrimSuffix(host, ".")
		rules = append(rules, store.Purge{Kind: store.Prefix, Value: host + ":", Soft: p.Soft, Refresh: p.Refresh, Filter: rule.Filter})
		rule.Kind, rule.Value = store.Site, host
	default:
		// A kind from a later release gets this too, as the only safe reading.
		rule.Kind, rule.Value = store.Everything, ""
	}
	return append(rules, rule)
}

// name returns the name of a URL, also if its host is no longer a site.
func (n *Node) name(url string) string {
	if name, err := n.NameOf(url); err == nil {
		return name
	}
	return placement.Name(url)
}
