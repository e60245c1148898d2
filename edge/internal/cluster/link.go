package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/locate"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	// A quiet edge reports within reportInterval. One that always has news, once
	// it has used up reportBurst reports, does so every busyInterval.
	reportInterval = 50 * time.Millisecond
	busyInterval   = 400 * time.Millisecond
	reportBurst    = 40
	// A link that is silent for maxSilence checks, a second apart, is given up.
	// Counting checks keeps a stall of this process from being blamed on it.
	maxSilence    = 4
	linksRepeat   = 20 * time.Second
	shortestRetry = 50 * time.Millisecond
	longestRetry  = time.Second
)

var errNewLeader = errors.New("another coordinator leads now")

// A link is one stream to a coordinator.
type link struct {
	locate.Coordinator
	owner   *Linker
	stream  api.CoordinatorService_LinkClient
	due     chan struct{}
	ended   <-chan struct{}
	silence atomic.Int32
	roster  atomic.Uint64
	began   store.Time
	prompt  *rate.Limiter
	// takesScans is false for a coordinator of an earlier release.
	takesScans bool
	// narrow says that only tracked objects are reported.
	narrow    bool
	inventory inventory
	// applied is how far the store has come in this coordinator's log.
	applied atomic.Uint64
	// mark is set by the receiving side while it is nil, and then belongs to the sending side.
	mark atomic.Pointer[mark]
	// overrun is set once records have been passed over for want of room. Only the receiving side touches it.
	overrun bool

	// What the coordinator was last told.
	toldApplied, toldRoster uint64
	toldDraining            bool
}

func (l *link) wake() { wait.Signal(l.due) }

// watch ends a link that has gone silent, or whose coordinator has been succeeded.
func (l *link) watch(ctx context.Context, coordinator *api.Member) error {
	passedOver := l.owner.members.Coordinators()
	for range wait.Ticks(ctx, time.Second) {
		if l.silence.Add(1) > maxSilence {
			return errors.New("it went silent")
		}
		if now := l.owner.members.Coordinators(); len(now) > 0 && now[0].GrpcAddress != coordinator.GrpcAddress &&
			now[0].Term >= coordinator.Term && now[0].Term > 0 && !slices.Contains(passedOver, now[0]) {
			return errNewLeader
		}
	}
	return nil
}

func (l *link) greet(ctx context.Context) (err error) {
	if l.stream, err = l.Client.Link(ctx); err != nil {
		return err
	}
	// If this fails, Recv tells why.
	_ = l.stream.Send(&api.LinkRequest{Hello: l.owner.purges.hello(l.owner.members.Gossip.Self())})
	in, err := l.stream.Recv()
	if err != nil {
		return err
	}
	if in.Welcome == nil {
		return errors.New("it sent no welcome")
	}
	l.takesScans, l.narrow = in.Welcome.Scans, in.Welcome.Hashes && l.owner.disk().Capacity > 0
	return l.handle(in)
}

func (l *link) receive() error {
	for {
		in, err := l.stream.Recv()
		if err == nil {
			err = l.handle(in)
		}
		if err != nil {
			return err
		}
	}
}

// handle takes the roster first, since all the rest may name its edges.
func (l *link) handle(in *api.LinkResponse) error {
	k := l.owner
	l.silence.Store(0)
	if in.Roster != 0 {
		k.members.TakeRoster(in)
		l.roster.Store(in.Roster)
	}
	if in.Welcome != nil {
		k.noSpares.Store(!in.Welcome.Spares)
	}
	if err := k.locator.Take(&l.Coordinator, in); err != nil {
		return err
	}
	if err := k.purges.follow(l, in); err != nil {
		return err
	}
	k.mover.Order(in.Orders)
	if in.HandedOver {
		k.handedOver.fire()
	}
	if in.Roster != 0 || len(in.Answers) > 0 && l.Questions.Waiting() {
		l.wake()
	}
	return nil
}

// send returns once ctx has ended. If sending fails, the receiving side learns the cause.
func (l *link) send(ctx context.Context, work *sync.WaitGroup) {
	l.owner.store.Holdings.NarrowListener(l.narrow)
	l.owner.reports.reset(l)
	l.inventory = newInventory()
	work.Go(func() { l.keepListing(ctx) })
	l.owner.locator.Use(&l.Coordinator)
	l.owner.link.Store(l)
	report, repeat := time.NewTimer(l.reportPause()), time.NewTicker(linksRepeat)
	defer report.Stop()
	defer repeat.Stop()
	var beat store.Time
	for timed := true; ; {
		out := new(api.LinkRequest)
		if now := store.Now(); timed && now.Sub(beat) >= l.owner.purges.heartbeat || l.owner.purges.needsHeartbeat(beat) {
			beat, out.Heartbeat = now, int64(now)
		}
		l.gather(out, timed)
		if timed && (out.Holdings != nil || len(out.Links)+len(out.Views) > 0 || out.Load.GetTraffic().GetRequests() > 0) {
			l.prompt.Allow()
		}
		if proto.Size(out) > 0 && l.stream.Send(out) != nil || out.Goodbye {
			<-ctx.Done()
			return
		}
		select {
		case <-l.due:
			timed = false
		case <-report.C:
			timed = true
			report.Reset(l.reportPause())
		case <-repeat.C:
			l.owner.reports.repeatLinks()
		case <-ctx.Done():
			return
		}
	}
}

// reportPause grows in a large cluster, so that the coordinator gets no more
// timed reports from all edges together than from a hundred.
func (l *link) reportPause() time.Duration {
	const edgesAtFullRate = 100
	pause := reportInterval * time.Duration(max(l.owner.members.Edges(), edgesAtFullRate)) / edgesAtFullRate
	if l.busy() {
		pause = max(pause, busyInterval)
	}
	return min(pause, l.owner.purges.heartbeat)
}

func (l *link) busy() bool { return l.prompt.Tokens() < 2 }

// gather fills a message. Load goes by the clock only, since reading it locks the store.
func (l *link) gather(out *api.LinkRequest, timed bool) {
	k := l.owner
	out.Goodbye = k.leaving.Load()
	out.Questions = l.Questions.TakeUnsent()
	// Before the holdings, which then have all that the coordinator is to hand over.
	if k.draining.Load() && !l.toldDraining {
		out.Draining, l.toldDraining = true, true
	}
	k.reports.takeEvents(out)
	l.trackLinked(out.Links)
	l.addHoldings(out)
	if timed || out.Goodbye {
		if traffic := k.reports.takeTraffic(); proto.Size(traffic) > 0 || out.Heartbeat != 0 {
			stats, disk := k.store.Stats(), k.disk()
			out.Load = &api.Load{
				Traffic: traffic, VictimAgeNanos: int64(k.store.VictimAge()), Used: stats.Used, Entries: stats.Entries,
				Disk: diskStatus(disk), DiskVictimAgeNanos: int64(disk.VictimAge),
			}
		}
	}
	l.acknowledge(out)
}

func (l *link) acknowledge(out *api.LinkRequest) {
	if m := l.mark.Load(); m != nil && l.owner.purges.writes.hasLogged(m) {
		out.LoggedMark = m.value
		l.mark.Store(nil)
	}
	if applied := l.applied.Load(); applied != l.toldApplied {
		out.Applied, l.toldApplied = applied, applied
	}
	if roster := l.roster.Load(); roster != l.toldRoster {
		out.Roster, l.toldRoster = roster, roster
	}
}
