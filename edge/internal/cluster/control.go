package cluster

import (
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/placement"
)

// refused reports whether the coordinator keeps turning this edge away, because
// another has its ID. Such an edge hears of no purge.
func (n *Node) refused() bool {
	at := n.refusedAt.Load()
	return at != nil && n.link.Load() == nil && time.Since(*at) < 10*longestRetry
}

// Purge passes an operator's purge to the coordinator.
func (n *Node) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	return rpc.Control(n.nodes, n.coordinators(), func(c api.ControlServiceClient) (*api.PurgeResponse, error) {
		return c.Purge(ctx, in)
	})
}

// Status describes the cluster.
func (n *Node) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := n.account(ctx, in)
	if err == nil {
		members, _ := n.gossip.Members()
		survey.Complete(ctx, n.nodes, members, in, out)
	}
	return out, err
}

// account returns the coordinator's account of the cluster or, without one, the
// edges that this one knows.
func (n *Node) account(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := rpc.Control(n.nodes, n.coordinators(), func(c api.ControlServiceClient) (*api.StatusResponse, error) {
		return c.Status(ctx, in)
	})
	if status.Code(err) != codes.Unavailable {
		return out, err
	}
	v := n.view.Load()
	out = &api.StatusResponse{PurgeSequence: n.purges.position.Load().GetSequence()}
	for _, e := range v.edges {
		s := &api.EdgeStatus{Id: e.Id, State: api.EdgeState_EDGE_STATE_UNLINKED, GossipAddress: e.GossipAddress, Capacity: e.Capacity}
		if e.GetDiskCapacity() > 0 {
			s.Disk = &api.DiskStatus{Capacity: e.GetDiskCapacity()}
		}
		if e == v.self {
			s.Disk = diskStatus(n.disk())
			stats := n.Store.Stats()
			s.Used, s.Entries, s.PurgeSequence = stats.Used, stats.Entries, out.PurgeSequence
		}
		out.Edges = append(out.Edges, s)
	}
	return out, nil
}

// Explain returns the coordinator's account of an object or, without one, what
// this edge holds of it.
func (n *Node) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	out, err := rpc.Control(n.nodes, n.coordinators(), func(c api.ControlServiceClient) (*api.ExplainResponse, error) {
		return c.Explain(ctx, in)
	})
	if status.Code(err) != codes.Unavailable {
		return out, err
	}
	here := n.inspect(in.GetUrl())
	return &api.ExplainResponse{
		Name: here.Name, Id: here.Object, Copies: here.Copies, Routes: here.Routes,
		Reason: "no coordinator can be reached, so this is only what " + n.ID() + " holds",
	}, nil
}

func (s edgeService) Inspect(_ context.Context, in *api.InspectRequest) (*api.InspectResponse, error) {
	out := new(api.InspectResponse)
	if in.Url != "" {
		out = s.n.inspect(in.Url)
	}
	if in.UntrackedOnly {
		out.Held = s.n.heldUntracked(in.Objects)
		return out, nil
	}
	if in.HeldOnly {
		out.Held = s.n.held(in.Objects)
		return out, nil
	}
	out.Names = map[uint64]string{}
	for _, id := range in.Objects {
		for e := range s.n.Store.ByID(id) {
			out.Names[id] = text(e.Name)
			break
		}
	}
	return out, nil
}

func (n *Node) inspect(url string) *api.InspectResponse {
	name, now := n.name(url), store.Now()
	out := &api.InspectResponse{Name: text(name), Object: placement.ID(name)}
	for e := range n.Store.ByID(out.Object) {
		if e.Slice > 0 {
			break
		}
		if e.Name == name {
			out.Copies = append(out.Copies, n.describe(e, now))
		}
	}
	if _, err := n.NameOf(url); err != nil {
		out.UncachedReason = text(err.Error())
	} else if len(out.Copies) == 0 && n.WhyUncached != nil {
		out.UncachedReason = text(n.WhyUncached(name))
	}
	if n.RoutesOf != nil {
		for _, line := range n.RoutesOf(name) {
			out.Routes = append(out.Routes, text(line))
		}
	}
	if n.ExplainQuery != nil {
		out.QueryReason = text(n.ExplainQuery(placement.Name(url)))
	}
	return out
}

func (n *Node) describe(e *store.Entry, now store.Time) *api.Copy {
	tags := slices.Collect(e.Tags.All())
	for i, tag := range tags {
		tags[i] = text(tag)
	}
	return &api.Copy{
		Edge: n.ID(), Variant: text(strings.Join(strings.Fields(e.Variant), " ")), Status: uint32(e.Status), Size: max(e.TotalSize, int64(len(e.Body))),
		Age: durationpb.New(now.Sub(e.Birth)), FreshFor: durationpb.New(e.FreshUntil.Sub(now)),
		Tags: tags, SoftPurged: n.Store.Standing(e) == store.SoftPurged, Spare: e.Spare(),
	}
}
