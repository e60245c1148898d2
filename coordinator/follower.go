package coordinator

import (
	"cmp"
	"context"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
)

// A follower is the leader of another region, which is sent the purges that are made in this one. The coordinator's
// lock guards all that changes.
type follower struct {
	c     *Coordinator
	term  *term
	hello *api.FollowHello
	life  context.Context
	end   context.CancelCauseFunc
	due   chan struct{}
	// silence counts the beats since its last message.
	silence atomic.Int32

	heartbeat int64
	// latest is its last report, and applied the last in which every live edge had acknowledged.
	latest, applied *api.FollowRequest
}

type logService struct {
	api.UnimplementedRegionLogServiceServer
	c *Coordinator
}

func (s logService) Follow(stream api.RegionLogService_FollowServer) error {
	c := s.c
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	f := &follower{c: c, hello: first.Hello, heartbeat: first.Heartbeat, due: make(chan struct{}, 1)}
	if err := c.world.Admit(f.hello.GetRegion()); err != nil {
		return err
	}
	f.life, f.end = context.WithCancelCause(stream.Context())
	defer f.end(nil)
	if err := f.admit(); err != nil {
		return err
	}
	defer f.dismiss()
	// Only this handler's return unblocks Send and Recv, so it may do neither.
	c.work.Go(func() { f.end(f.receive(stream)) })
	c.work.Go(func() { f.end(f.send(stream)) })
	for range wait.Ticks(f.life, c.world.Beat()) {
		if err := f.check(); err != nil {
			return err
		}
	}
	return context.Cause(f.life)
}

func (f *follower) admit() error {
	c, name := f.c, f.hello.Region
	if c.superseded() || !c.lockIfLeading() {
		return errNotLeading
	}
	defer c.mu.Unlock()
	if f.term = c.term; f.term.ending || f.term.life.Err() != nil {
		return errNotLeading
	}
	if old := f.term.followers[name]; old != nil {
		if cmp.Or(cmp.Compare(old.hello.Term, f.hello.Term), cmp.Compare(old.hello.StartedUnixNano, f.hello.StartedUnixNano)) > 0 {
			return status.Errorf(codes.AlreadyExists, "a later coordinator follows for region %s", name)
		}
		old.end(status.Errorf(codes.Aborted, "a later link follows for region %s", name))
	}
	f.term.followers[name] = f
	c.announce()
	return nil
}

func (f *follower) dismiss() {
	f.c.mu.Lock()
	defer f.c.mu.Unlock()
	if f.term.followers[f.hello.Region] == f {
		delete(f.term.followers, f.hello.Region)
		f.c.announce()
	}
}

func (f *follower) check() error {
	switch {
	case f.silence.Add(1) > f.c.world.Patience():
		return status.Error(codes.DeadlineExceeded, "the follower went silent")
	case f.c.superseded():
		return errNotLeading
	}
	return f.c.world.Admit(f.hello.Region)
}

// superseded reports whether the region's edges follow another coordinator, whose log then takes the purges.
func (c *Coordinator) superseded() bool {
	all := c.coordinators()
	return c.election == nil && len(all) > 0 && all[0].StartedUnixNano > c.gossip.Self().StartedUnixNano
}

func (f *follower) receive(stream api.RegionLogService_FollowServer) error {
	for {
		in, err := stream.Recv()
		if err != nil {
			return err
		}
		f.silence.Store(0)
		f.c.mu.Lock()
		if in.Heartbeat != 0 {
			f.heartbeat = in.Heartbeat
			wait.Signal(f.due)
		}
		if in.Report != nil {
			if f.latest = in; in.Report.State == api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED {
				f.applied = in
			}
			f.c.announce()
		}
		f.c.mu.Unlock()
	}
}

func (f *follower) send(stream api.RegionLogService_FollowServer) error {
	log, welcome := f.term.log, f.welcome()
	for sent := welcome.Position.Sequence; ; welcome = nil {
		// These are read before the records, which then have all that they speak of.
		f.c.mu.Lock()
		heartbeat, logged, ending := f.heartbeat, f.term.logged, f.term.ending
		f.heartbeat = 0
		f.c.mu.Unlock()
		own := log.Progress().Own

		records, through, complete := log.OwnAfter(sent)
		if !complete {
			return status.Error(codes.OutOfRange, "the purge log has moved on")
		}
		sent = through
		out := &api.FollowResponse{Welcome: welcome, Records: records, More: sent < own, Final: ending && sent >= own}
		if out.More {
			wait.Signal(f.due)
		} else if logged > 0 {
			out.Heartbeat, out.LagNanos = heartbeat, int64(f.c.clock()-logged)
		}
		if err := stream.Send(out); err != nil {
			return err
		}
		if err := wait.On(f.life, f.due); err != nil {
			return err
		}
	}
}

// welcome works out where in the log a follower resumes. One that comes from another log gets all of this one.
func (f *follower) welcome() *api.FollowWelcome {
	log := f.term.log
	w := &api.FollowWelcome{Position: &api.LogPosition{Log: log.ID()}}
	if at := f.hello.Position; at.GetLog() == log.ID() {
		w.Position.Sequence = at.Sequence
	}
	if _, _, complete := log.OwnAfter(w.Position.Sequence); !complete {
		w.Position.Sequence, w.Trimmed = log.Progress().Own, true
	}
	return w
}

// endLog tells the followers that a log which dies with this process has no more records. Otherwise they could not
// know that they have missed none, and would revalidate their caches.
func (c *Coordinator) endLog() {
	if c.world == nil || !c.lockIfLeading() {
		return
	}
	t := c.term
	c.mu.Unlock()
	if t.log.Durable() {
		return
	}
	_ = t.log.Close() // Only a journal can fail to.
	c.mu.Lock()
	t.ending = true
	t.wakeFollowers()
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(c.life, c.cfg.RegionTimeout)
	defer cancel()
	_ = c.await(ctx, func() bool { return len(t.followers) == 0 })
}

func (t *term) wakeFollowers() {
	for _, f := range t.followers {
		wait.Signal(f.due)
	}
}
