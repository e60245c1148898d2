package coordinator

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/placement"
)

const (
	// maxQueuedIDs bounds the orders and plans that wait for one edge, and keeps
	// a message under gRPC's limit. What is dropped costs only locality.
	maxQueuedIDs = 1 << 16
	// maxQueuedAnswers is far above what an edge has outstanding.
	maxQueuedAnswers = 1 << 15
)

func (c *Coordinator) takeHoldings(s *session, h *api.Holdings) {
	if s.handedOver {
		return
	}
	for i, object := range h.GetObjects() {
		if size := h.Sizes[i]; size < 0 {
			c.placer.Evicted(s.id, object)
		} else if c.directoryHasRoom() {
			c.placer.Inserted(s.id, object, size)
			c.outlines.Stored(object, size)
		}
	}
}

func (c *Coordinator) takeLoad(s *session, load *api.Load) {
	if load == nil {
		return
	}
	if disk := load.Disk; disk != nil && disk.Capacity != s.member.GetDiskCapacity() {
		s.member = proto.CloneOf(s.member)
		s.member.DiskCapacity = &disk.Capacity
		c.rosterChanged(s.member, joined)
	}
	report := placement.Load{Requests: int64(load.Traffic.GetRequests()), VictimAge: time.Duration(load.VictimAgeNanos)}
	if load.Disk != nil && c.term.weighsDisks {
		report.VictimAge = max(report.VictimAge, time.Duration(load.DiskVictimAgeNanos))
		report.Used, report.Objects = load.Used+load.Disk.Used, max(load.Entries, load.Disk.Entries)
	}
	c.placer.Report(s.id, report)
	s.used, s.entries, s.disk = load.Used, load.Entries, load.Disk
	s.traffic.add(load.Traffic)
	c.traffic.add(load.Traffic)
}

func (c *Coordinator) answer(s *session, q *api.Questions) {
	if len(q.GetObjects()) == 0 {
		return
	}
	if len(s.out.Answers) > maxQueuedAnswers {
		s.end(status.Error(codes.ResourceExhausted, "the edge does not read its answers"))
		return
	}
	placing := c.placing()
	for i, object := range q.Objects {
		var d placement.Decision
		// Where a lone object is, the edges know better: some edge may hold it unreported.
		if lone := q.Pages[i] == 0 && c.term.hashes && !c.placer.Located(object); placing && !lone {
			d = c.placer.Place(c.request(object, q.Pages[i], q.Sites[i], s.id))
		}
		s.out.Answers = append(s.out.Answers, d.Edge)
	}
	c.metrics.decisions.Add(float64(len(q.Objects)))
	s.wake()
}

func (c *Coordinator) request(object, page, site uint64, asker string) placement.Request {
	return placement.Request{Object: object, Page: page, Site: site, Asker: asker, Steered: c.homes.Steered(site, time.Now())}
}

func (c *Coordinator) dispatchOrders() {
	for _, o := range c.placer.Orders() {
		if o.Drop {
			c.announceMoved(o.Objects)
		}
		s := c.term.sessions[o.Edge]
		if s == nil || s.outIDs+len(o.Objects) > maxQueuedIDs {
			continue
		}
		s.outIDs += len(o.Objects)
		s.out.Orders = append(s.out.Orders, &api.Order{
			Objects: slices.Clone(o.Objects), From: o.From, Drop: o.Drop, Page: o.Page, IntervalNanos: int64(o.Interval),
		})
		s.wake()
	}
}

// announceMoved voids the answers that edges remember. It wakes none: the news goes
// with the next heartbeat's echo, before the old holder drops its copies.
func (c *Coordinator) announceMoved(objects []uint64) {
	for _, s := range c.term.sessions {
		if len(s.out.Moved) < maxQueuedIDs {
			s.out.Moved = append(s.out.Moved, objects...)
		}
	}
}

// releaseDrained lets the draining edges go that have handed their pages over,
// or have nobody to hand them to.
func (c *Coordinator) releaseDrained() {
	taker := false
	for _, s := range c.term.sessions {
		taker = taker || !s.member.Draining
	}
	for _, s := range c.term.sessions {
		if s.member.Draining && !s.handedOver && (!taker || c.placer.HandedOver(s.id)) {
			// It is about to close its listeners, so nobody may be sent to it any more.
			c.placer.Emptied(s.id)
			s.handedOver, s.out.HandedOver = true, true
			s.wake()
		}
	}
}

func (e edgeService) Plan(_ context.Context, in *api.PlanRequest) (*api.PlanResponse, error) {
	c := e.c
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	defer c.mu.Unlock()
	out := &api.PlanResponse{Edges: make([]string, len(in.Objects))}
	if !c.placing() {
		return out, nil
	}
	c.placer.Link(in.Page, in.Objects...)
	c.unsaved = true
	request := placement.Request{Page: in.Page, Site: in.Site, Asker: in.Asker}
	for i, d := range c.placer.Plan(request, in.Objects, nil) {
		out.Edges[i] = d.Edge
		// An edge that will miss is told why, so that it neither asks again nor
		// follows an older answer.
		if s := c.term.sessions[d.Edge]; s != nil && !d.Held && s.outIDs < maxQueuedIDs {
			s.out.Planned = append(s.out.Planned, in.Page, in.Objects[i])
			s.outIDs += 2
			s.wake()
		}
	}
	c.metrics.decisions.Add(float64(len(in.Objects)))
	c.dispatchOrders()
	return out, nil
}
