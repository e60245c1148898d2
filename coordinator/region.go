package coordinator

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/region"
)

// The leader of each region follows the log of every other (source.go), and copies into its own the purges that were
// made there. It sends its followers only those that were made here (follower.go), so none comes back.

// logEnded is the position of one who has all of a log that will get no more records.
const logEnded = math.MaxUint64

func (c *Coordinator) openWorld(id *identity.Identity, reg prometheus.Registerer) (err error) {
	c.world, err = region.Open(&c.cfg, region.Options{
		Identity: id, Server: c.server, Nodes: c.nodes, Log: c.log, Metrics: reg,
		Self: c.gossip.Self, Members: c.members, Status: c.regionStatus, Explain: c.regionExplain,
	})
	if err != nil || c.world == nil {
		return err
	}
	api.RegisterRegionLogServiceServer(c.world, logService{c: c})
	c.allEdges().Register()
	if c.folder == "" && c.election == nil {
		c.log.Warn("without data_dir the purge log is lost in a crash, and every other region then revalidates its cache")
	}
	return nil
}

func (c *Coordinator) members() gossip.Members {
	members, _ := c.gossip.Members()
	return members
}

// RegionAddr returns the address of the region port, or "" if there is none.
func (c *Coordinator) RegionAddr() string { return c.world.Addr() }

// AwaitRegions waits until the coordinator and the leaders of the named regions follow each other's logs, and its edges
// have applied what it has of them. Its own region may be among the names.
func (c *Coordinator) AwaitRegions(ctx context.Context, names []string) error {
	if err := c.world.Await(ctx, names); err != nil {
		return err
	}
	return c.await(ctx, func() bool {
		t := c.term
		return t != nil && !slices.ContainsFunc(names, func(name string) bool {
			s := t.sources[name]
			return name != c.world.Name() && (s == nil || !s.current || t.followers[name] == nil)
		}) && t.allApplied(t.log.Progress().Head)
	})
}

// tickRegions is a part of tick.
func (c *Coordinator) tickRegions(now time.Time) {
	t := c.term
	links, _ := c.world.Links()
	for _, l := range links {
		if t.sources[l.Name()] == nil && t.life.Err() == nil {
			s := &source{c: c, term: t, region: l.Name(), began: now}
			t.sources[s.region] = s
			c.work.Go(s.keepFollowing)
		}
	}
	// An edge that is alive but not linked may be taking writes that it cannot log.
	if len(t.unlinked(c.members())) > 0 {
		return
	}
	logged := c.clock()
	for _, s := range t.sessions {
		logged = min(logged, s.loggedMark)
	}
	t.logged = max(t.logged, logged)
}

// clock never runs backwards, and is more than 0.
func (c *Coordinator) clock() time.Duration { return time.Since(c.started) + 1 }

// regionProgress is for an edge that has been sent the log up to a record. A heartbeat's echo comes with it if beat is set.
func (c *Coordinator) regionProgress(sent uint64, beat bool) *api.RegionProgress {
	t, now := c.term, c.clock()
	p := t.log.Progress()
	out := &api.RegionProgress{
		Position: &api.WorldPosition{Regions: map[string]*api.LogPosition{c.world.Name(): {Log: t.log.ID(), Sequence: p.Own}}},
		Complete: sent == p.Head,
	}
	heard := now
	links, _ := c.world.Links()
	for _, l := range links {
		if at := p.Followed[l.Name()]; at != nil {
			out.Position.Regions[l.Name()] = at
		}
		if s := t.sources[l.Name()]; s != nil {
			heard, out.CatchingUp = min(heard, s.heard), out.CatchingUp || s.catchingUp
		} else {
			heard = 0
		}
	}
	if !beat {
		return out
	}
	out.Mark = int64(now)
	if heard > 0 {
		out.RegionsLagNanos = new(int64(now - heard))
	}
	if t.logged > 0 {
		out.WritesLagNanos = new(int64(now - t.logged))
	}
	return out
}

// following describes the sources for a status.
func (c *Coordinator) following() (all []*api.Following) {
	links, _ := c.world.Links()
	for _, l := range links {
		f := &api.Following{Region: l.Name()}
		if s := c.term.sources[l.Name()]; s != nil {
			if f.Error = s.failure; s.heard > 0 {
				f.Lag = durationpb.New(c.clock() - s.heard)
			}
		}
		all = append(all, f)
	}
	return all
}

// standing tells how another region stands with a record.
func (t *term) standing(name string, sequence uint64) *api.RegionPurge {
	f, s := t.followers[name], t.sources[name]
	switch {
	case f != nil && f.applied.GetSequence() >= sequence:
		return f.applied.Report
	case f != nil && f.latest.GetSequence() >= sequence:
		return f.latest.Report
	case f != nil, s == nil, s.failure == "": // A leader that is being followed is about to follow.
		return &api.RegionPurge{Region: name, State: api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED}
	}
	return &api.RegionPurge{Region: name, State: api.RegionPurgeState_REGION_PURGE_STATE_ABSENT}
}

// awaitsRegion reports whether another region is alive, and has yet to acknowledge a record.
func (c *Coordinator) awaitsRegion(t *term, sequence uint64) bool {
	links, _ := c.world.Links()
	return slices.ContainsFunc(links, func(l *region.Link) bool {
		return t.standing(l.Name(), sequence).State == api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED
	})
}

// listRegions adds every region to a reply that lists this one's edges.
func (c *Coordinator) listRegions(t *term, out *api.PurgeResponse) {
	c.mu.Lock()
	defer c.mu.Unlock()
	out.Region = c.world.Name()
	for _, r := range c.world.Regions() {
		if r.Name == out.Region {
			out.Regions = append(out.Regions, c.ownStanding(out))
		} else {
			out.Regions = append(out.Regions, t.standing(r.Name, out.Sequence))
		}
	}
}

func (c *Coordinator) ownStanding(edges *api.PurgeResponse) *api.RegionPurge {
	own := &api.RegionPurge{
		Region: c.world.Name(), State: api.RegionPurgeState_REGION_PURGE_STATE_ACKNOWLEDGED,
		Acknowledged: edges.Acknowledged, Unacknowledged: edges.Unacknowledged, Absent: edges.Absent,
	}
	if len(own.Unacknowledged) > 0 {
		own.State = api.RegionPurgeState_REGION_PURGE_STATE_UNACKNOWLEDGED
	}
	return own
}

// regionLag is the greatest of the sources', in seconds.
func (c *Coordinator) regionLag() (lag float64) {
	for _, s := range c.term.sources {
		if s.heard > 0 {
			lag = max(lag, (c.clock() - s.heard).Seconds())
		} else {
			lag = max(lag, time.Since(s.began).Seconds())
		}
	}
	return lag
}
