package region

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

const (
	shortestRetry = 50 * time.Millisecond
	// lingering is how long calls may go on over a connection that a better one has replaced.
	lingering = time.Minute
)

var errUnlisted = errors.New("this node no longer links to it")

// A Link is the way to one other region, and a grpc.ClientConnInterface. It uses one of the region's addresses, and
// turns to another when that fails. While the region is down, calls fail at once with Unavailable and the cause.
// Calls under way fail when it has been silent for region_timeout.
type Link struct {
	w         *World
	name      string
	addresses []string
	life      context.Context
	stop      context.CancelFunc
	state     atomic.Pointer[state]
}

// A state has a session, or an error, or neither while a search decides which.
type state struct {
	session *session
	err     error
	// last is the session that has just broken, which speaks for the region during the search.
	last    *session
	changed chan struct{}
}

// Health is what a link knows of its region.
type Health struct {
	// Err is nil if the region answers. The other fields are set only then.
	Err       error
	Address   string
	RoundTrip time.Duration
	// Report is the region's last answer to a probe.
	Report *api.ProbeResponse
}

// Serving reports whether the region answers, and has an edge to take requests.
func (h Health) Serving() bool { return h.Err == nil && h.Report.GetEdges() > 0 }

var errUntried = errors.New("it has not answered yet")

func startLink(w *World, r config.Region) *Link {
	l := &Link{w: w, name: r.Name, addresses: r.Addresses}
	l.life, l.stop = context.WithCancel(w.life)
	l.state.Store(&state{changed: make(chan struct{})})
	w.work.Go(l.keep)
	return l
}

// Name returns the region's name.
func (l *Link) Name() string { return l.name }

// Health does not block or allocate.
func (l *Link) Health() Health {
	switch s := l.state.Load(); {
	case s.session != nil:
		return *s.session.health.Load()
	case s.last != nil:
		return *s.last.health.Load()
	case s.err != nil:
		return Health{Err: s.err}
	}
	return Health{Err: errUntried}
}

// Changed returns a channel that is closed when the link next gains or loses a connection.
func (l *Link) Changed() <-chan struct{} { return l.state.Load().changed }

// Invoke implements grpc.ClientConnInterface.
func (l *Link) Invoke(ctx context.Context, method string, in, out any, options ...grpc.CallOption) error {
	conn, err := l.conn(ctx)
	if err != nil {
		return err
	}
	return conn.Invoke(ctx, method, in, out, options...)
}

// NewStream implements grpc.ClientConnInterface.
func (l *Link) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	conn, err := l.conn(ctx)
	if err != nil {
		return nil, err
	}
	return conn.NewStream(ctx, desc, method, options...)
}

func (l *Link) conn(ctx context.Context) (*grpc.ClientConn, error) {
	for {
		switch s := l.state.Load(); {
		case s.session != nil:
			return s.session.conn, nil
		case s.err != nil:
			return nil, status.Error(codes.Unavailable, s.err.Error())
		case wait.On(ctx, s.changed) != nil:
			return nil, status.FromContextError(ctx.Err()).Err()
		}
	}
}

func (l *Link) set(next state) {
	next.changed = make(chan struct{})
	close(l.state.Swap(&next).changed)
}

func (l *Link) keep() {
	defer l.set(state{err: errUnlisted})
	for retry := shortestRetry; l.life.Err() == nil; {
		s, err := l.search()
		if s != nil {
			began := time.Now()
			if l.w.o.Log.Info("linked to a region", "region", l.name, "address", s.address); l.use(s) && time.Since(began) > retry {
				retry = shortestRetry
				continue
			}
		} else {
			l.fail(err)
		}
		_ = wait.For(l.life, retry/2+rand.N(retry/2))
		retry = min(2*retry, max(l.w.Beat(), shortestRetry))
	}
}

// fail takes the region to be down. It logs that once, and again if the cause turns out to be a wrong setting.
func (l *Link) fail(cause error) {
	before := l.state.Load().err
	if before != nil && before.Error() == cause.Error() || l.life.Err() != nil {
		return
	}
	l.set(state{err: cause})
	if isMisconfigured(cause) && !isMisconfigured(before) {
		l.w.o.Log.Error("cannot link to a region", "region", l.name, "error", cause)
	} else if before == nil {
		l.w.o.Log.Warn("a region does not answer", "region", l.name, "error", cause)
	}
}

// use returns when the link has no connection left. It reports whether another address may take over unnoticed.
func (l *Link) use(s *session) (failOver bool) {
	l.set(state{session: s})
	look := time.NewTicker(2 * l.w.Beat())
	defer look.Stop()
	for {
		select {
		case <-s.life.Done():
			if cause := context.Cause(s.life); errors.Is(cause, errSilent) {
				l.fail(describe(l.name, s.address, cause))
				return false
			}
			l.set(state{last: s})
			return true
		case <-look.C:
			s = l.improve(s)
		}
	}
}

// improve replaces a session whose node is leaving or is cut off from its own region, if there is a better one.
func (l *Link) improve(s *session) *session {
	if s.whole() {
		return s
	}
	other, _ := l.searchWhile(s.life)
	if other == nil {
		return s
	}
	if !other.whole() {
		other.end(nil)
		return s
	}
	l.set(state{session: other})
	l.w.work.Go(func() { s.end(wait.For(s.life, lingering)) })
	return other
}
