package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	cursorVersion = 1
	// floorVersion is that of a stored cursor which begins with the lease's floor. A release that cannot read it drops
	// its cache, as it must.
	floorVersion = 2
	// maxUnapplied bounds the purges that wait for the store, give or take one message.
	maxUnapplied = 4 << 20
	// purgeOverhead is about what a purge takes in memory beyond its encoding.
	purgeOverhead = 192
	// roomWait is how long a link holds back a full batch's successor, so that a long replay seldom needs another link.
	roomWait = time.Second
)

var errOverrun = errors.New("purges came faster than the store took them; asking for the rest again")

// A follower applies the coordinator's purge log to the store. The store may keep a purge waiting, so the link only
// gathers a batch. The position, the lease and the acknowledgements move once keepApplying has applied that.
type follower struct {
	store        *store.Store
	purger       *purger
	writes       *Invalidator
	jobs         *wait.Jobs
	log          *slog.Logger
	drops        prometheus.Counter
	beforeLogged func()

	started   store.Time
	heartbeat time.Duration
	lease     *lease
	regions   *regions // nil without any
	caughtUp  event
	// position is as far as the store has come. It is nil until an edge that began empty has found a log.
	position atomic.Pointer[api.LogPosition]
	// collected is when the edge last asked its peers for unlogged writes. Only a later heartbeat counts.
	collected atomic.Int64
	due, room chan struct{}

	// floor is the lease's, to be stored with the position. Only keepApplying touches it.
	floor store.Time

	// Only the link touches these.
	restored bool
	// received is the position after all batches so far.
	received *api.LogPosition
	// previous is where the edge left a log that has been lost since, for as
	// long as it may have missed something there.
	previous *api.LogPosition

	mu       sync.Mutex
	next     batch
	furthest *api.LogPosition // that a peer has told of
}

// A batch is what links have said of the log since the store was last given any.
type batch struct {
	purges    []*api.Purge
	size      int
	end       *api.LogPosition
	heartbeat store.Time
	// link is the last of them, to which end is acknowledged.
	link *link
	// returned is set if the edge has been away, and so may have missed writes that are not in the log yet.
	returned bool
	regions  regionNews
}

func newFollower(o Options, purgeLease time.Duration, p *purger, writes *Invalidator, jobs *wait.Jobs, drops prometheus.Counter) *follower {
	f := &follower{
		store: o.Store, purger: p, writes: writes, jobs: jobs, log: o.Log, drops: drops, beforeLogged: o.beforeLogged,
		started: store.Now(), heartbeat: time.Second, caughtUp: newEvent(), lease: newLease(&o.Store.Purges, purgeLease),
		due: make(chan struct{}, 1), room: make(chan struct{}, 1),
	}
	if purgeLease > 0 {
		f.heartbeat = min(f.heartbeat, purgeLease/4)
	}
	if writes.recent != nil {
		f.serveRegions(&o.Store.Purges, purgeLease)
	}
	if !f.holdsNothing() {
		// A cursor that cannot be read is before every log, so the cache is dropped.
		floor, cursor := cutFloor(f.store.Purges.Cursor())
		f.restored, f.received = true, decodeCursor(cursor)
		f.position.Store(f.received)
		f.floor = min(floor, f.started) // The clock may have been set back.
		f.lease.revalidateBefore(f.floor)
		for _, l := range f.leases() {
			l.doubt()
		}
	}
	return f
}

func (f *follower) holdsNothing() bool {
	for range f.store.Holdings.All() {
		return false
	}
	return f.store.Stats().SpareEntries == 0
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

// withFloor leaves a cursor as it is unless there is a floor.
func withFloor(floor store.Time, cursor []byte) []byte {
	if floor == 0 {
		return cursor
	}
	return append(binary.BigEndian.AppendUint64([]byte{floorVersion}, uint64(floor)), cursor...)
}

func cutFloor(stored []byte) (floor store.Time, cursor []byte) {
	if len(stored) < 9 || stored[0] != floorVersion {
		return 0, stored
	}
	return store.Time(binary.BigEndian.Uint64(stored[1:])), stored[9:]
}

func (f *follower) hello(self *api.Member) *api.Hello {
	return &api.Hello{
		Member: self, Position: f.received, Restored: f.restored,
		UptimeNanos: int64(store.Now().Sub(f.started)),
	}
}

// follow adds what a message says of the log to the next batch. If that stays full, the link passes over the log
// from there on. It goes on with its other work, and ends once a new link would find room.
func (f *follower) follow(l *link, in *api.LinkResponse) error {
	if l.overrun && !f.full() {
		return errOverrun
	}
	if !l.overrun && len(in.Records) > 0 && !f.awaitRoom(l) {
		l.overrun = true
		f.lease.doubt()
	}
	var b batch
	if in.Welcome != nil {
		b.returned = f.lease.lapsed()
		f.resume(in.Welcome, &b)
	}
	if f.previous != nil && f.previous.Before(in.Predecessor) {
		f.dropCache("another edge had applied purges from a log that is now lost", &b)
	}
	var err error
	if !l.overrun {
		err = f.read(in, &b)
	}
	b.regions = f.regions.receive(l, in, !l.overrun && err == nil)
	if f.received.GetSequence() < in.Welcome.GetHead() {
		f.lease.doubt() // the rest of what it missed takes further messages
	}
	if in.Welcome != nil || len(b.purges) > 0 || !l.overrun && (len(in.Records) > 0 || in.Heartbeat != 0) {
		f.add(l, b)
	}
	return err
}

func (f *follower) full() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.next.size >= maxUnapplied
}

func (f *follower) awaitRoom(l *link) bool {
	for began := time.Now(); f.full(); {
		select {
		case <-f.room:
		case <-time.After(roomWait - time.Since(began)):
			return false
		case <-l.ended:
			return false
		}
	}
	return true
}

func (f *follower) resume(w *api.Welcome, b *batch) {
	switch at := f.received; {
	case w.DropCache:
		f.dropCache("the purge log no longer reaches back to where this edge left it", b)
	case at == nil && store.Now().Sub(f.started) > time.Duration(w.LogAgeNanos) && !f.holdsNothing():
		f.previous = new(api.LogPosition) // it has been filling since before this log began
	case at != nil && at.Log != w.Position.GetLog():
		f.previous = at
	}
	f.restored, f.received = false, &api.LogPosition{Log: w.Position.GetLog(), Sequence: w.Position.GetSequence()}
}

func (f *follower) dropCache(why string, b *batch) {
	f.log.Warn("dropping the cache", "reason", why)
	f.drops.Inc()
	f.lease.doubt() // until the store has done it
	f.previous, b.purges = nil, append(b.purges, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_ALL})
}

// read takes a message's records and, if none is missing, its heartbeat.
func (f *follower) read(in *api.LinkResponse, b *batch) error {
	for _, r := range in.Records {
		if want := f.received.Sequence + 1; r.Sequence != want {
			return fmt.Errorf("purge record %d came in place of %d", r.Sequence, want)
		}
		f.received = &api.LogPosition{Log: f.received.Log, Sequence: r.Sequence}
		if !f.writes.informedOf(r.Purges) {
			b.purges = f.writes.applied.appendNew(b.purges, r.Purges)
		}
	}
	b.heartbeat = store.Time(in.Heartbeat)
	return nil
}

func (f *follower) add(l *link, b batch) {
	size := sizeOf(b.purges...) + purgeOverhead*len(b.purges)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.next = batch{
		purges: append(f.next.purges, b.purges...), size: f.next.size + size, end: f.received,
		heartbeat: max(f.next.heartbeat, b.heartbeat), link: l, returned: f.next.returned || b.returned,
		regions: f.next.regions.then(b.regions),
	}
	wait.Signal(f.due)
}

func (f *follower) keepApplying() {
	for wait.On(f.jobs.Life, f.due) == nil {
		f.mu.Lock()
		b := f.next
		f.next = batch{}
		f.mu.Unlock()
		if wait.Signal(f.room); b.link != nil {
			f.finish(b)
		}
	}
}

func (f *follower) finish(b batch) {
	if len(b.purges) > 0 && f.beforeLogged != nil {
		f.beforeLogged()
	}
	purges := slices.DeleteFunc(b.purges, func(p *api.Purge) bool { return p.Revalidate && p.Kind == api.PurgeKind_PURGE_KIND_ALL })
	if len(purges) < len(b.purges) {
		f.floor = store.Now()
		f.lease.revalidateBefore(f.floor)
		f.purger.last.Store(int64(f.floor))
	}
	f.purger.apply(purges)
	if b.end != f.position.Load() {
		f.store.Purges.SetCursor(withFloor(f.floor, encodeCursor(b.end)))
		f.position.Store(b.end)
	}
	f.regions.finish(b.regions)
	if b.link.applied.Swap(b.end.Sequence) != b.end.Sequence {
		b.link.wake()
	}
	if b.returned {
		// What a peer no longer has is in the log by now, and so comes before the echo of a later heartbeat.
		f.writes.collectUnlogged()
		f.collected.Store(int64(store.Now()))
		b.link.wake()
	}
	if b.heartbeat > store.Time(f.collected.Load()) {
		f.lease.renew(b.heartbeat)
		f.caughtUp.fire()
	}
}

// needsHeartbeat reports whether the echo of one that was sent at t could not renew the lease.
func (f *follower) needsHeartbeat(t store.Time) bool {
	return t <= store.Time(f.collected.Load()) || f.lease.doubtedSince(t)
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
