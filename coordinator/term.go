package coordinator

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/purgelog"
	"github.com/covey-cdn/covey/internal/gossip"
)

const (
	// maxSilence is counted in ticks, so that a stall of this process is not
	// held against the edges.
	maxSilence = int(5 * time.Second / tickInterval)
	// settleTime is the longest that placement waits for a running cluster's inventories.
	settleTime = 3 * time.Second
	// After youngTerm ticks, an edge that has followed a log is one that returns.
	youngTerm = int(30 * time.Second / tickInterval)
	// departureMemory is how long an edge is listed as absent.
	departureMemory = 10 * time.Minute
)

var errNotLeading = status.Error(codes.Unavailable, "it is not the leader")

// A term is what a coordinator knows of the edges while it leads.
type term struct {
	log   *purgelog.Log
	ticks int
	life  context.Context
	end   context.CancelFunc

	history    []*api.Moment
	historyEnd time.Time

	sessions map[string]*session
	claims   map[string]claims // on refresh budgets, by origin
	departed map[string]*departure
	roster   roster
	// weighsDisks says that the edges' capacities count their disks, and hashes that objects of no page have no rows.
	weighsDisks, hashes bool

	// predecessor is the furthest that an edge had come in an earlier log.
	predecessor *api.LogPosition
	// settleBy is set when an edge first arrives from an earlier coordinator.
	settleBy time.Time
	settled  bool

	// These are by region.
	sources   map[string]*source
	followers map[string]*follower
	// logged is a reading of the coordinator's clock. The log has all writes that edges began before it.
	logged time.Duration
	// ending is set once the log takes no more records.
	ending bool
}

// A departure is an edge whose link has ended.
type departure struct {
	member *api.Member
	at     time.Time
	left   bool // it said goodbye
	down   bool // its port refuses connections
}

// placing reports false while a running cluster's inventories are still arriving.
// Placing before they have would send requests away from the edges that hold
// their objects.
func (c *Coordinator) placing() bool {
	t := c.term
	if t.settled || t.settleBy.IsZero() {
		return true
	}
	members, _ := c.gossip.Members()
	t.settled = time.Now().After(t.settleBy) || !slices.ContainsFunc(members.Edges(), func(m *api.Member) bool {
		s := t.sessions[m.Id]
		return s == nil || !s.inventoried
	})
	return t.settled
}

// unlinked returns the edges that have no session and are alive as far as is known.
func (t *term) unlinked(members gossip.Members) gossip.Members {
	return slices.DeleteFunc(members.Edges(), func(m *api.Member) bool {
		d := t.departed[m.Id]
		return t.sessions[m.Id] != nil || d != nil && (d.left || d.down) && d.member.StartedUnixNano >= m.StartedUnixNano
	})
}

// absent returns the edges that were lost lately, other than those given.
func (t *term) absent(unlinked gossip.Members) gossip.Members {
	var found []*api.Member
	for id, d := range t.departed {
		if !d.left && !slices.ContainsFunc(unlinked, func(m *api.Member) bool { return m.Id == id }) {
			found = append(found, d.member)
		}
	}
	return gossip.Latest(found)
}

// lockIfLeading takes c.mu if the coordinator leads, so that the term lasts until the caller unlocks.
func (c *Coordinator) lockIfLeading() bool {
	c.mu.Lock()
	if c.term == nil {
		c.mu.Unlock()
		return false
	}
	return true
}

func (c *Coordinator) lead(log *purgelog.Log) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.term = &term{
		log: log, sessions: map[string]*session{}, departed: map[string]*departure{},
		sources: map[string]*source{}, followers: map[string]*follower{},
	}
	c.term.life, c.term.end = context.WithCancel(c.life)
	c.scaler = newScaler(&c.cfg)
	c.announce()
}

func (c *Coordinator) stepDown() {
	c.mu.Lock()
	t := c.term
	c.term = nil
	if t != nil {
		for _, s := range t.sessions {
			s.end(errNotLeading)
		}
		for _, f := range t.followers {
			f.end(errNotLeading)
		}
		t.end()
		if c.life.Err() == nil { // at shutdown, emptying the directory would only take time
			c.placer.SetEdges(nil)
		}
		c.announce()
	}
	c.mu.Unlock()
	if t != nil {
		if err := t.log.Close(); err != nil {
			c.log.Warn("cannot close the purge log", "error", err)
		}
	}
}

// admit makes an edge a member, in place of any earlier link under its ID.
func (c *Coordinator) admit(s *session, hello *api.Hello) error {
	if !c.lockIfLeading() {
		return errNotLeading
	}
	defer c.mu.Unlock()
	t, id := c.term, s.id
	if old := t.sessions[id]; old != nil {
		if old.member.StartedUnixNano > s.member.StartedUnixNano {
			return status.Errorf(codes.AlreadyExists, "the id %s is in use by the edge at %s", id, old.member.GossipAddress)
		}
		old.end(status.Error(codes.Aborted, "a newer link has this edge's id"))
		c.placer.Emptied(id)
	}
	s.term, s.heardAt = t, t.ticks
	t.welcome(s, hello)
	s.out.Welcome.Spares, s.out.Welcome.Scans = c.placer.AllowsSpares(), true
	s.out.Welcome.Hashes = c.placer.HashesLoneObjects()
	if hello.Position != nil && t.settleBy.IsZero() && t.ticks < youngTerm {
		t.settleBy = time.Now().Add(settleTime)
	}
	c.placeRoster() // forgets what it held before, if it was lost just now
	t.sessions[id] = s
	delete(t.departed, id)
	c.rosterChanged(s.member, joined)
	s.wake()
	c.log.Info("an edge has linked", "edge", id, "gossip", s.member.GossipAddress, "edges", len(t.sessions))
	return nil
}

// dismiss ends an edge's membership, unless a newer link has taken its place.
func (c *Coordinator) dismiss(s *session, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.term
	if t != s.term || t.sessions[s.id] != s || c.life.Err() != nil {
		return
	}
	d := &departure{member: s.member, at: time.Now(), left: s.goodbye}
	delete(t.sessions, s.id)
	t.departed[s.id] = d
	if d.left {
		c.rosterChanged(s.member, left)
		c.log.Info("an edge has left", "edge", s.id, "edges", len(t.sessions))
		return
	}
	c.rosterChanged(s.member, lost)
	c.log.Warn("an edge's link has ended", "edge", s.id, "error", status.Convert(cause).Message(), "edges", len(t.sessions))
	c.work.Go(func() { c.checkDown(d) })
}

// checkDown tells a dead process from a broken link sooner than gossip can, so
// that purges do not wait for it.
func (c *Coordinator) checkDown(d *departure) {
	ctx, cancel := context.WithTimeout(c.life, time.Second)
	defer cancel()
	// A dying process closes its sockets in no set order, so look more than once.
	for pause := 10 * time.Millisecond; ctx.Err() == nil; pause *= 4 {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", d.member.GrpcAddress)
		if errors.Is(err, syscall.ECONNREFUSED) {
			c.mu.Lock()
			d.down = true
			c.announce()
			c.mu.Unlock()
			return
		}
		if err == nil {
			conn.Close()
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (c *Coordinator) dropSilent() {
	for _, s := range c.term.sessions {
		if c.term.ticks-s.heardAt > maxSilence {
			s.end(status.Error(codes.DeadlineExceeded, "the edge went silent"))
		}
	}
}

func (t *term) forgetDeparted(now time.Time) {
	maps.DeleteFunc(t.departed, func(_ string, d *departure) bool { return now.Sub(d.at) > departureMemory })
}

// AwaitEdges waits until exactly n edges are linked, and each has sent its
// inventory, caught up with the purge log and heard of the others.
func (c *Coordinator) AwaitEdges(ctx context.Context, n int) error {
	return c.await(ctx, func() bool {
		if c.term == nil || len(c.term.sessions) != n {
			return false
		}
		for _, s := range c.term.sessions {
			if !s.ready() || s.roster != c.term.roster.version {
				return false
			}
		}
		return true
	})
}
