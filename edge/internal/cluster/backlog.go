package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	logInterval = 250 * time.Millisecond
	// Steady writes, once they have used up logBurst records, are logged every busyLogInterval.
	logBurst        = 4
	busyLogInterval = 5 * time.Second
	leisure         = time.Minute
)

// A pace is how soon a purge should be in the log.
type pace uint8

const (
	atLeisure pace = iota
	soon
	atOnce // A live edge lacks it.
)

// A backlog is the writes that are not in the log yet. It can take its time, since an edge that returns asks for it.
type backlog struct {
	logging sync.Mutex // held while records are being sent
	prompt  *rate.Limiter

	mu      sync.Mutex
	pending purgeSet
	pace    pace
	begun   time.Time
	// sealed are the records of the set before, until the log has them.
	sealed      [][]*api.Purge
	sealedBegun time.Time
}

func newBacklog(memory int64) *backlog {
	return &backlog{
		prompt:  rate.NewLimiter(rate.Every(busyLogInterval), logBurst),
		pending: purgeSet{maxIDs: int(min(max(memory>>10, 2*idsInOnePurge), 1<<20))},
	}
}

// serveRegions has steady writes logged at each interval, since other regions hear of them only by the log.
func (b *backlog) serveRegions(interval time.Duration) { b.prompt.SetLimit(rate.Every(interval)) }

// loggedUpTo reports whether the log has all that was added by t.
func (b *backlog) loggedUpTo(t time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return (b.pending.empty() || b.begun.After(t)) && (len(b.sealed) == 0 || b.sealedBegun.After(t))
}

func (b *backlog) add(informed []uint64, p pace, purges ...*api.Purge) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pending.empty() {
		b.pace, b.begun = p, time.Now()
	}
	b.pending.add(informed, purges...)
	b.pace = max(b.pace, p)
}

func (b *backlog) hurry() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pace = atOnce
}

// next returns the record to log now, or nil. It stays in the backlog until it is done.
func (b *backlog) next() []*api.Purge {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.sealed) == 0 && !b.pending.empty() &&
		(b.pace == atOnce || b.pending.ids >= idsInOnePurge || time.Since(b.begun) > leisure || b.pace == soon && b.prompt.Allow()) {
		b.sealed, b.sealedBegun, b.pending = b.pending.records(), b.begun, purgeSet{maxIDs: b.pending.maxIDs}
	}
	if len(b.sealed) == 0 {
		return nil
	}
	return b.sealed[0]
}

// done reports whether there are more records of the same set.
func (b *backlog) done() (more bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.sealed = slices.Delete(b.sealed, 0, 1)
	return len(b.sealed) > 0
}

func (b *backlog) unlogged() [][]*api.Purge {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Concat(b.sealed, b.pending.records())
}

func (v *Invalidator) keepLogging() {
	for v.jobs.Sleep(logInterval) {
		v.mu.Lock()
		v.current()
		v.mu.Unlock()
		v.logDue(v.jobs.Life)
	}
}

// flush logs the whole backlog, if there is a coordinator.
func (v *Invalidator) flush(ctx context.Context) {
	v.backlog.hurry()
	v.logDue(ctx) // This may only finish an earlier set.
	v.logDue(ctx)
}

// logDue logs one set, if it is time.
func (v *Invalidator) logDue(ctx context.Context) {
	b := v.backlog
	b.logging.Lock()
	defer b.logging.Unlock()
	for more := v.linked(); more; more = b.done() {
		record := b.next()
		if record == nil {
			return
		}
		attempt, cancel := context.WithTimeout(ctx, v.peerTimeout)
		_, err := v.record(attempt, &api.PurgeRequest{Purges: record, NoWait: true})
		if cancel(); status.Code(err) == codes.InvalidArgument {
			v.log.Error("the coordinator refuses a record of writes", "error", err)
		} else if err != nil {
			return
		}
	}
}

// logAndWait is for purges that a live peer has missed. It reports whether the log has them, and every live edge.
func (v *Invalidator) logAndWait(informed []uint64, purges []*api.Purge) (logged, acknowledged bool) {
	if !v.linked() {
		return false, false
	}
	ctx, cancel := context.WithTimeout(v.jobs.Life, v.peerTimeout)
	defer cancel()
	s := purgeSet{maxIDs: len(purges)}
	s.add(informed, purges...)
	acknowledged = true
	for _, record := range s.records() {
		out, err := v.record(ctx, &api.PurgeRequest{Purges: record})
		if err != nil {
			return false, false
		}
		acknowledged = acknowledged && len(out.Unacknowledged) == 0
	}
	return true, acknowledged
}

// record logs purges. An informed peer of an earlier release is first sent their tokens, on purges of a name that
// nothing has, so that it passes over them too.
func (v *Invalidator) record(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	var earlier []*membership.Edge
	v.mu.Lock()
	m := v.current()
	for _, r := range m.peers {
		if r.earlier && !r.silent && slices.Contains(in.Purges[0].Informed, r.run) {
			earlier = append(earlier, m.view.ByRun(r.run))
		}
	}
	v.mu.Unlock()
	if len(earlier) > 0 {
		blanks := new(api.InvalidateRequest)
		for _, p := range in.Purges {
			blanks.Purges = append(blanks.Purges, &api.Purge{Kind: api.PurgeKind_PURGE_KIND_NAME, Value: []byte{0}, Token: p.Token})
		}
		brief, cancel := context.WithTimeout(ctx, v.peerTimeout/2)
		defer cancel()
		// A peer that does not get them purges twice.
		wait.Each(earlier, func(_ int, e *membership.Edge) { _, _ = v.members.Client(e).Invalidate(brief, blanks) })
	}
	return v.toLog(ctx, in)
}

// informedOf reports whether this edge may pass over a record.
func (v *Invalidator) informedOf(record []*api.Purge) bool {
	return len(record) > 0 && slices.Contains(record[0].Informed, v.members.View().Self.Run()) && !v.delegations.brokenTo(record[0].Informed[0])
}

// Unlogged sends the backlog to an edge that returns.
func (v *Invalidator) Unlogged(_ *api.UnloggedRequest, stream api.WriteService_UnloggedServer) error {
	for _, record := range v.backlog.unlogged() {
		if err := stream.Send(&api.UnloggedResponse{Purges: record}); err != nil {
			return err
		}
	}
	return nil
}

// collectUnlogged is for an edge that returns with a cache, before it trusts that again. What a peer fails to send
// comes by the log, once the peer has seen this edge.
func (v *Invalidator) collectUnlogged() {
	ctx, cancel := context.WithTimeout(v.jobs.Life, min(v.peerTimeout, joinGrace))
	defer cancel()
	view := v.members.View()
	wait.Each(view.Edges, func(_ int, e *membership.Edge) {
		if e == view.Self {
			return
		}
		stream, err := api.NewWriteServiceClient(v.members.Conn(e)).Unlogged(ctx, new(api.UnloggedRequest))
		for err == nil {
			var out *api.UnloggedResponse
			if out, err = stream.Recv(); !v.informedOf(out.GetPurges()) {
				v.recent.note(out.GetPurges())
				v.purger.apply(out.GetPurges())
			}
		}
	})
}
