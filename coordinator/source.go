package coordinator

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/purgelog"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/wait"
)

const shortestRetry = 50 * time.Millisecond

var (
	errSourceSilent = errors.New("its leader went silent")
	errLogEnded     = errors.New("its coordinator has stopped")
)

// A source is another region, whose purges the leader copies into its own log. The coordinator's lock guards all that
// changes.
type source struct {
	c      *Coordinator
	term   *term
	region string
	began  time.Time

	// heard is a reading of the coordinator's clock. The log has all purges and writes that the region made before
	// it. It is 0 until that is first known.
	heard time.Duration
	// failure says why the last attempt to follow failed. It is empty while one works, or before it has ended.
	failure string
	// current is set while the region is being followed and has no more to send, and catchingUp while it is known to have.
	current, catchingUp bool
}

func (s *source) keepFollowing() {
	c := s.c
	defer s.update(func() { delete(s.term.sources, s.region) })
	for retry := shortestRetry; s.term.life.Err() == nil; retry = min(2*retry, max(c.world.Beat(), shortestRetry)) {
		link := c.world.Link(s.region)
		if link == nil {
			return
		}
		relinked := link.Changed()
		f := &feed{source: s, link: link, due: make(chan struct{}, 1)}
		err := f.run()
		// A stream that merely broke says nothing of the region, until another has been tried.
		s.ended(err, !f.worked || errors.Is(err, errSourceSilent) || errors.Is(err, errLogEnded))
		if f.worked {
			retry = shortestRetry
		}
		select {
		case <-time.After(retry/2 + rand.N(retry/2)):
		case <-relinked:
		case <-s.term.life.Done():
		}
	}
}

func (s *source) update(change func()) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	change()
	s.c.announce()
}

func (s *source) ended(cause error, failed bool) {
	s.update(func() {
		if s.current, s.catchingUp = false, false; !failed || s.term.life.Err() != nil {
			return
		}
		text := strings.ToValidUTF8(status.Convert(cause).Message(), "\uFFFD")
		if s.failure == "" {
			s.c.log.Warn("cannot follow a region's purges", "region", s.region, "error", text)
		}
		s.failure = text
	})
}

// A feed is one stream from a source.
type feed struct {
	*source
	link    *region.Link
	stream  api.RegionLogService_FollowClient
	sending sync.Mutex
	silence atomic.Int32
	worked  bool
	// at is how far the log has come in the source's.
	at *api.LogPosition
	// copied is the last record of the source's that the log has, and the record that it became.
	copied atomic.Pointer[[2]uint64]
	due    chan struct{}
}

func (f *feed) run() (err error) {
	ctx, end := context.WithCancelCause(f.term.life)
	var work sync.WaitGroup
	defer work.Wait()
	defer end(nil)
	if f.stream, err = api.NewRegionLogServiceClient(f.link).Follow(ctx); err != nil {
		return err
	}
	c, self := f.c, f.c.gossip.Self()
	f.at = f.term.log.Progress().Followed[f.region]
	f.send(&api.FollowRequest{
		Hello:     &api.FollowHello{Region: c.world.Name(), Position: f.at, Term: self.Term, StartedUnixNano: self.StartedUnixNano},
		Heartbeat: int64(c.clock()),
	})
	work.Go(func() { f.keepBeating(ctx) })
	work.Go(func() { f.keepReporting(ctx) })
	work.Go(func() {
		for range wait.Ticks(ctx, c.world.Beat()) {
			if f.silence.Add(1) > c.world.Patience() {
				end(errSourceSilent)
			}
		}
	})
	for err == nil {
		var in *api.FollowResponse
		if in, err = f.stream.Recv(); err == nil {
			err = f.take(ctx, in)
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (f *feed) send(out *api.FollowRequest) {
	f.sending.Lock()
	defer f.sending.Unlock()
	_ = f.stream.Send(out) // If it fails, Recv tells why.
}

func (f *feed) keepBeating(ctx context.Context) {
	interval := f.c.world.Beat()
	if lease := f.c.cfg.PurgeLease; lease > 0 {
		interval = min(interval, region.Heartbeat(lease))
	}
	for range wait.Ticks(ctx, interval) {
		f.send(&api.FollowRequest{Heartbeat: int64(f.c.clock())})
	}
}

func (f *feed) take(ctx context.Context, in *api.FollowResponse) error {
	f.silence.Store(0)
	if in.More {
		f.update(func() { f.current, f.catchingUp = false, true })
	}
	if !f.worked {
		if err := f.resume(ctx, in.Welcome); err != nil {
			return err
		}
	}
	if err := f.copy(ctx, in.Records); err != nil {
		return err
	}
	if in.Final {
		if err := f.append(ctx, &api.LogPosition{Log: f.at.Log, Sequence: logEnded}, nil); err != nil {
			return err
		}
		return errLogEnded
	}
	f.update(func() {
		if f.current, f.catchingUp = !in.More, in.More; in.Heartbeat != 0 {
			f.heard = max(f.heard, time.Duration(in.Heartbeat-in.LagNanos))
		}
	})
	return nil
}

// resume drops the cache if purges have been missed for good, and has it revalidated if some may have been.
func (f *feed) resume(ctx context.Context, w *api.FollowWelcome) error {
	if w.GetPosition() == nil {
		return errors.New("it sent no welcome")
	}
	var purges []*api.Purge
	switch {
	case w.Trimmed:
		f.c.log.Warn("dropping the cache, since another region's purge log no longer reaches back to where this one left it", "region", f.region)
		f.c.metrics.regionDrops.Inc()
		purges = []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL}}
	case f.at != nil && f.at.Log != w.Position.Log && f.at.Sequence != logEnded:
		f.c.log.Warn("revalidating the cache, since another region's purge log was lost and may have had purges that this one lacks", "region", f.region)
		purges = []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL, Revalidate: true}}
	}
	if len(purges) > 0 || !proto.Equal(f.at, w.Position) {
		if err := f.append(ctx, w.Position, purges); err != nil {
			return err
		}
	}
	// The source may be waiting to hear of what an earlier stream brought.
	f.noteCopied(f.term.log.Progress().Head)
	f.worked = true
	f.update(func() { f.failure = "" })
	f.c.log.Info("following a region's purges", "region", f.region)
	return nil
}

// copy makes few records of many, since each waits for the disk. Writes stay apart, as they do not count as purges.
func (f *feed) copy(ctx context.Context, records []*api.PurgeRecord) error {
	for len(records) > 0 {
		var purges []*api.Purge
		reached, size := &api.LogPosition{Log: f.at.Log, Sequence: f.at.Sequence}, 0
		for ; len(records) > 0; records = records[1:] {
			r := records[0]
			if size += proto.Size(r); len(purges) > 0 && (size > purgelog.MaxRecordSize || purgelog.IsWrite(purges) != purgelog.IsWrite(r.Purges)) {
				break
			}
			if r.Sequence <= reached.Sequence {
				return fmt.Errorf("purge record %d came after %d", r.Sequence, reached.Sequence)
			}
			purges, reached.Sequence = append(purges, r.Purges...), r.Sequence
		}
		for _, p := range purges {
			p.Informed = nil // No edge of this region is.
		}
		if err := f.append(ctx, reached, purges); err != nil {
			return err
		}
	}
	return nil
}

func (f *feed) append(ctx context.Context, reached *api.LogPosition, purges []*api.Purge) error {
	sequence, err := f.term.log.AppendFrom(ctx, f.region, reached, purges)
	if err != nil {
		return fmt.Errorf("its purges could not be recorded: %w", err)
	}
	f.at = reached
	f.silence.Store(0)
	f.c.metrics.regionPurges.Add(float64(len(purges)))
	f.c.mu.Lock()
	f.term.wakeEdges()
	f.c.mu.Unlock()
	f.noteCopied(sequence)
	return nil
}

func (f *feed) noteCopied(as uint64) {
	f.copied.Store(&[2]uint64{f.at.Sequence, as})
	wait.Signal(f.due)
}

// keepReporting tells the source when the edges have applied its records. If some are slow, it names them in time
// for the source's reply, and reports again.
func (f *feed) keepReporting(ctx context.Context) {
	c := f.c
	for wait.On(ctx, f.due) == nil {
		copied := f.copied.Load()
		edges := &api.PurgeResponse{Sequence: copied[1]}
		brief, cancel := context.WithTimeout(ctx, c.cfg.PurgeTimeout/3)
		_ = c.await(brief, func() bool { return c.term != f.term || c.edgesHave(f.term, edges.Sequence) })
		if cancel(); ctx.Err() != nil {
			return
		}
		if c.listAcknowledgements(f.term, edges); len(edges.Unacknowledged) > 0 {
			wait.Signal(f.due)
		}
		f.send(&api.FollowRequest{Sequence: copied[0], Report: c.ownStanding(edges)})
	}
}
