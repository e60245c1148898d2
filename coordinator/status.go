package coordinator

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

const maxTopPages = 1000

func (s controlService) Status(_ context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	c := s.c
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer c.mu.Unlock()
	stats := c.placer.Stats()
	_, head := c.term.log.Bounds()
	out := &api.StatusResponse{
		Coordinator:   c.ID(),
		Placement:     c.policyName(),
		Edges:         c.edgeStatuses(),
		Total:         c.traffic.totals(),
		Recent:        c.traffic.rates(),
		EdgesPerPage:  c.spread.meanEdges(),
		WantedEdges:   uint32(c.scaler.wanted),
		PurgeSequence: head,
		Pages:         uint64(stats.Pages),
		Objects:       uint64(stats.Objects),
		Region:        c.world.Name(),
		Following:     c.following(),
	}
	for _, m := range c.coordinators() {
		if m.Term == 0 && m.Id != out.Coordinator {
			out.StandbyCoordinators = append(out.StandbyCoordinators, m.Id)
		}
	}
	if in.GetHistory() {
		out.History = c.term.history
	}
	if n := min(in.GetTopPages(), maxTopPages); n > 0 {
		out.TopPages = c.pageStatuses(c.placer.TopPages(int(n)))
	}
	return out, nil
}

func (c *Coordinator) policyName() string { return cmp.Or(c.cfg.Placement, placement.Default) }

func (c *Coordinator) edgeStatuses() []*api.EdgeStatus {
	var edges []*api.EdgeStatus
	add := func(m *api.Member, state api.EdgeState) *api.EdgeStatus {
		e := &api.EdgeStatus{Id: m.Id, State: state, GossipAddress: m.GossipAddress, Capacity: m.Capacity}
		if m.GetDiskCapacity() > 0 {
			e.Disk = &api.DiskStatus{Capacity: m.GetDiskCapacity()}
		}
		if state != api.EdgeState_EDGE_STATE_ABSENT {
			e.Uptime = durationpb.New(max(time.Since(time.Unix(0, m.StartedUnixNano)), 0))
		}
		edges = append(edges, e)
		return e
	}
	for _, s := range c.term.sessions {
		e := add(s.member, s.state())
		e.Used, e.Entries, e.PurgeSequence = s.used, s.entries, s.applied
		e.Disk = cmp.Or(s.disk, e.Disk)
		e.Total, e.Recent = s.traffic.totals(), s.traffic.rates()
	}
	members, _ := c.gossip.Members()
	unlinked := c.term.unlinked(members)
	for _, m := range unlinked {
		add(m, api.EdgeState_EDGE_STATE_UNLINKED)
	}
	for _, m := range c.term.absent(unlinked) {
		add(m, api.EdgeState_EDGE_STATE_ABSENT)
	}
	// Shorter IDs first puts e2 before e10.
	slices.SortFunc(edges, func(a, b *api.EdgeStatus) int { return cmp.Or(len(a.Id)-len(b.Id), strings.Compare(a.Id, b.Id)) })
	return edges
}

func (s *session) state() api.EdgeState {
	switch {
	case s.member.Draining:
		return api.EdgeState_EDGE_STATE_DRAINING
	case s.ready():
		return api.EdgeState_EDGE_STATE_READY
	}
	return api.EdgeState_EDGE_STATE_JOINING
}

func (c *Coordinator) pageStatuses(pages []placement.PageInfo) []*api.PageStatus {
	statuses := make([]*api.PageStatus, len(pages))
	for i, p := range pages {
		held := make(map[string]uint32, len(p.Held))
		for edge, n := range p.Held {
			held[edge] = uint32(n)
		}
		name, _ := c.pageNames.Get(p.ID)
		statuses[i] = &api.PageStatus{
			Name: strings.ToValidUTF8(name, "\uFFFD"),
			Id:   p.ID, Home: p.Home, Views: p.Views, Objects: uint32(p.Objects), Held: held,
		}
	}
	return statuses
}
