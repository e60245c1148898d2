package cluster

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/survey"
	"github.com/covey-cdn/covey/placement"
)

// Purge passes an operator's purge to the coordinator.
func (n *Node) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	return rpc.Control(n.Members.Pool, n.Members.Coordinators(), func(c api.ControlServiceClient) (*api.PurgeResponse, error) {
		return c.Purge(ctx, in)
	})
}

// Status describes the cluster, and every region if there are any.
func (n *Node) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	if n.World != nil {
		return n.World.Status(ctx, in)
	}
	return n.regionStatus(ctx, in)
}

func (n *Node) regionStatus(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := n.account(ctx, in)
	if err == nil {
		survey.Complete(ctx, n.Members.Pool, n.Members.Nodes(), in, out)
	}
	return out, err
}

// account returns the coordinator's account of the cluster or, without one, the
// edges that this one knows.
func (n *Node) account(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := rpc.Control(n.Members.Pool, n.Members.Coordinators(), func(c api.ControlServiceClient) (*api.StatusResponse, error) {
		return c.Status(ctx, in)
	})
	if status.Code(err) != codes.Unavailable {
		return out, err
	}
	v := n.Members.View()
	out = &api.StatusResponse{PurgeSequence: n.purges.position.Load().GetSequence()}
	for _, e := range v.Edges {
		s := &api.EdgeStatus{Id: e.Id, State: api.EdgeState_EDGE_STATE_UNLINKED, GossipAddress: e.GossipAddress, Capacity: e.Capacity}
		if e.GetDiskCapacity() > 0 {
			s.Disk = &api.DiskStatus{Capacity: e.GetDiskCapacity()}
		}
		if e == v.Self {
			s.Disk = diskStatus(n.disk())
			stats := n.Store.Stats()
			s.Used, s.Entries, s.PurgeSequence = stats.Used, stats.Entries, out.PurgeSequence
		}
		out.Edges = append(out.Edges, s)
	}
	return out, nil
}

// Explain returns the coordinator's account of an object or, without one, what
// this edge holds of it. With regions, it has the account of each.
func (n *Node) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	if n.World != nil {
		return n.World.Explain(ctx, in)
	}
	return n.regionExplain(ctx, in)
}

func (n *Node) regionExplain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	out, err := rpc.Control(n.Members.Pool, n.Members.Coordinators(), func(c api.ControlServiceClient) (*api.ExplainResponse, error) {
		return c.Explain(ctx, in)
	})
	if status.Code(err) != codes.Unavailable {
		return out, err
	}
	here := n.inspect(in.GetUrl())
	return &api.ExplainResponse{
		Name: here.Name, Id: here.Object, Copies: here.Copies, Routes: here.Routes,
		Reason: "no coordinator can be reached, so this is only what " + n.Members.ID() + " holds",
	}, nil
}

// edgeService gives each call of a peer to the part that answers it.
type edgeService struct {
	api.UnimplementedEdgeServiceServer
	n *Node
}

func (s edgeService) Transfer(in *api.TransferRequest, stream api.EdgeService_TransferServer) error {
	return s.n.Transfers.Send(in, stream)
}

func (s edgeService) Invalidate(_ context.Context, in *api.InvalidateRequest) (*api.InvalidateResponse, error) {
	out := s.n.Writes.take(in)
	for _, id := range in.Recalled {
		if s.n.Store.Spares.Remove(id); s.n.Recalled != nil {
			s.n.Recalled(id)
		}
	}
	return out, nil
}

func (s edgeService) Inspect(_ context.Context, in *api.InspectRequest) (*api.InspectResponse, error) {
	out := new(api.InspectResponse)
	if in.Url != "" {
		out = s.n.inspect(in.Url)
	}
	if in.HeldOnly || in.UntrackedOnly {
		out.Held = s.n.mover.Held(in.Objects, in.UntrackedOnly)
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
	name, now := n.purges.purger.name(url), store.Now()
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
		Edge: n.Members.ID(), Variant: text(strings.Join(strings.Fields(e.Variant), " ")), Status: uint32(e.Status), Size: max(e.TotalSize, int64(len(e.Body))),
		Age: durationpb.New(now.Sub(e.Birth)), FreshFor: durationpb.New(e.FreshUntil.Sub(now)),
		Tags: tags, SoftPurged: n.Store.Standing(e) == store.SoftPurged, Spare: e.Spare(),
	}
}

func diskStatus(d store.Disk) *api.DiskStatus {
	if d == (store.Disk{}) {
		return nil
	}
	return &api.DiskStatus{Capacity: d.Capacity, Used: d.Used, Entries: d.Entries, Degraded: d.Degraded}
}
