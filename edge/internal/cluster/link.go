package cluster

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/rpc"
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
	n         *Node
	stream    api.CoordinatorService_LinkClient
	client    api.CoordinatorServiceClient
	questions questions
	due       chan struct{}
	ended     <-chan struct{}
	silence   atomic.Int32
	roster    atomic.Uint64
	began     store.Time
	prompt    *rate.Limiter
	// takesScans is false for a coordinator of an earlier release.
	takesScans bool
	// narrow says that only tracked objects are reported.
	narrow    bool
	inventory inventory
	// applied is how far the store has come in this coordinator's log.
	applied atomic.Uint64
	// overrun is set once records have been passed over for want of room. Only the receiving side touches it.
	overrun bool

	// What the coordinator was last told.
	toldApplied, toldRoster uint64
	toldDraining            bool
}

func (l *link) wake() { wait.Signal(l.due) }

// keepLinked tries each coordinator that gossip knows, likeliest leader first.
// A standby refuses, so a new leader is found before gossip tells of it.
func (n *Node) keepLinked() {
	retry := shortestRetry
	for !n.leaving.Load() {
		members, changed := n.gossip.Members()
		for _, coordinator := range members.Coordinators() {
			if n.linkTo(coordinator) {
				retry = shortestRetry
				break
			}
		}
		n.unlinked.fire()
		n.gossip.Seek()
		select {
		case <-changed:
		case <-time.After(retry/2 + rand.N(retry/2)):
			retry = min(2*retry, longestRetry)
		case <-n.life.Done():
			return
		}
	}
}

// linkTo returns when the link has ended, and reports whether it ever worked.
func (n *Node) linkTo(coordinator *api.Member) (worked bool) {
	conn, err := n.dialer.Dial(coordinator.GrpcAddress)
	if err != nil {
		n.Log.Warn("cannot dial the coordinator", "coordinator", coordinator.Id, "error", err)
		return false
	}
	defer conn.Close()
	ctx, end := context.WithCancelCause(n.life)
	l := &link{n: n, client: api.NewCoordinatorServiceClient(conn), due: make(chan struct{}, 1), ended: ctx.Done()}
	l.began, l.prompt = store.Now(), rate.NewLimiter(rate.Every(busyInterval), reportBurst)
	l.questions.open = map[[2]uint64]*question{}

	var work sync.WaitGroup
	work.Go(func() { end(l.watch(ctx, coordinator)) })
	if err = l.greet(ctx); err == nil {
		worked = true
		n.Log.Info("linked to the coordinator", "coordinator", coordinator.Id)
		work.Go(func() { end(l.receive()) })
		l.send(ctx, &work)
	}
	end(err)
	work.Wait()
	n.link.Store(nil)
	n.reports.reset(nil)
	if worked {
		n.forgetRoster()
	}
	n.logEnd(coordinator, context.Cause(ctx), worked)
	return worked
}

func (n *Node) logEnd(coordinator *api.Member, cause error, worked bool) {
	attrs := []any{"coordinator", coordinator.Id, "error", status.Convert(cause).Message()}
	switch {
	case n.life.Err() != nil || n.leaving.Load():
	case status.Code(cause) == codes.AlreadyExists:
		if !n.refused() {
			n.Log.Error("the coordinator refuses this edge, which is unready until it has an id of its own", attrs...)
		}
		n.refusedAt.Store(new(time.Now()))
	case worked && errors.Is(cause, rpc.ErrStopping):
		n.Log.Info("the coordinator has stopped", "coordinator", coordinator.Id)
	case worked:
		n.Log.Warn("lost the coordinator; asking the other edges until one answers", attrs...)
	default:
		n.Log.Debug("cannot link to a coordinator", attrs...)
	}
}

// watch ends a link that has gone silent, or whose coordinator has been succeeded.
func (l *link) watch(ctx context.Context, coordinator *api.Member) error {
	passedOver := l.n.coordinators()
	for range wait.Ticks(ctx, time.Second) {
		if l.silence.Add(1) > maxSilence {
			return errors.New("it went silent")
		}
		if now := l.n.coordinators(); len(now) > 0 && now[0].GrpcAddress != coordinator.GrpcAddress &&
			now[0].Term >= coordinator.Term && now[0].Term > 0 && !slices.Contains(passedOver, now[0]) {
			return errNewLeader
		}
	}
	return nil
}

func (l *link) greet(ctx context.Context) (err error) {
	if l.stream, err = l.client.Link(ctx); err != nil {
		return err
	}
	// If this fails, Recv tells why.
	_ = l.stream.Send(&api.LinkRequest{Hello: l.n.purges.hello(l.n.gossip.Self())})
	in, err := l.stream.Recv()
	if err != nil {
		return err
	}
	if in.Welcome == nil {
		return errors.New("it sent no welcome")
	}
	l.takesScans, l.narrow = in.Welcome.Scans, in.Welcome.Hashes && l.n.disk().Capacity > 0
	l.n.hashes.Store(in.Welcome.Hashes)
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
	n := l.n
	l.silence.Store(0)
	if in.Roster != 0 {
		n.takeRoster(in)
		n.locations.voidAll()
		l.roster.Store(in.Roster)
	}
	if in.Welcome != nil {
		n.spares.Store(in.Welcome.Spares)
	}
	for _, object := range in.Moved {
		n.locations.forget(object)
	}
	if err := l.questions.answer(in.Answers, n.locations); err != nil {
		return err
	}
	for i, now := 0, store.Now(); i+1 < len(in.Planned); i += 2 {
		n.locations.put(location{page: in.Planned[i], object: in.Planned[i+1], edge: n.view.Load().self.key, at: now}, false)
	}
	if err := n.purges.follow(l, in); err != nil {
		return err
	}
	n.orders.add(in.Orders)
	if in.HandedOver {
		n.handedOver.fire()
	}
	if in.Roster != 0 || len(in.Answers) > 0 && l.questions.waiting() {
		l.wake()
	}
	return nil
}

// send returns once ctx has ended. If sending fails, the receiving side learns the cause.
func (l *link) send(ctx context.Context, work *sync.WaitGroup) {
	l.n.Store.NarrowListener(l.narrow)
	l.n.reports.reset(l)
	l.inventory = newInventory()
	work.Go(func() { l.keepListing(ctx) })
	l.n.link.Store(l)
	report, repeat := time.NewTimer(l.reportPause()), time.NewTicker(linksRepeat)
	defer report.Stop()
	defer repeat.Stop()
	var beat store.Time
	for timed := true; ; {
		out := new(api.LinkRequest)
		if now := store.Now(); timed && now.Sub(beat) >= l.n.purges.heartbeat || l.n.purges.needsHeartbeat(beat) {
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
			l.n.reports.repeatLinks()
		case <-ctx.Done():
			return
		}
	}
}

// reportPause grows in a large cluster, so that the coordinator gets no more
// timed reports from all edges together than from a hundred.
func (l *link) reportPause() time.Duration {
	const edgesAtFullRate = 100
	pause := reportInterval * time.Duration(max(l.n.Edges(), edgesAtFullRate)) / edgesAtFullRate
	if l.busy() {
		pause = max(pause, busyInterval)
	}
	return min(pause, l.n.purges.heartbeat)
}

func (l *link) busy() bool { return l.prompt.Tokens() < 2 }

// gather fills a message. Load goes by the clock only, since reading it locks the store.
func (l *link) gather(out *api.LinkRequest, timed bool) {
	n := l.n
	out.Goodbye = n.leaving.Load()
	out.Questions = l.questions.takeUnsent()
	// Before the holdings, which then have all that the coordinator is to hand over.
	if n.draining.Load() && !l.toldDraining {
		out.Draining, l.toldDraining = true, true
	}
	n.reports.takeEvents(out)
	n.trackLinked(out.Links)
	l.addHoldings(out)
	if timed || out.Goodbye {
		if traffic := n.reports.takeTraffic(); proto.Size(traffic) > 0 || out.Heartbeat != 0 {
			stats, disk := n.Store.Stats(), n.disk()
			out.Load = &api.Load{
				Traffic: traffic, VictimAgeNanos: int64(n.Store.VictimAge()), Used: stats.Used, Entries: stats.Entries,
				Disk: diskStatus(disk), DiskVictimAgeNanos: int64(disk.VictimAge),
			}
		}
	}
	l.acknowledge(out)
}

func (l *link) acknowledge(out *api.LinkRequest) {
	if applied := l.applied.Load(); applied != l.toldApplied {
		out.Applied, l.toldApplied = applied, applied
	}
	if roster := l.roster.Load(); roster != l.toldRoster {
		out.Roster, l.toldRoster = roster, roster
	}
}
