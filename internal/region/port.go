package region

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/rpc"
)

// leadersServices are passed on to the leading coordinator, even by the leader itself. Any other service that a node
// lacks is passed on to an edge.
var leadersServices = []string{api.RegionLogService_ServiceDesc.ServiceName}

type service struct {
	api.UnimplementedRegionServiceServer
	w *World
}

func (s service) Probe(stream api.RegionService_ProbeServer) error {
	for {
		in, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := s.w.Admit(in.Region); err != nil {
			return err
		}
		if err := stream.Send(s.w.Report()); err != nil {
			return err
		}
	}
}

// Admit refuses a caller that is not of another listed region.
func (w *World) Admit(region string) error {
	if w.Link(region) == nil {
		return status.Errorf(codes.FailedPrecondition, "region %s does not have %q among its other regions", w.name, region)
	}
	return nil
}

// Report returns what this node says of its region to others.
func (w *World) Report() *api.ProbeResponse {
	self, members := w.o.Self(), w.o.Members()
	edges := staying(members.Edges())
	return &api.ProbeResponse{
		Node: self.Id, Leaving: self.Draining, Edges: uint32(len(edges)), HasLeader: len(leaders(members)) > 0,
		PublicAddresses: publicAddresses(edges), Drained: members.Drained(),
	}
}

// publicAddresses returns as many of each family as a DNS answer takes.
func publicAddresses(edges gossip.Members) (addresses []string) {
	const most = 8
	found := map[bool]int{}
	for _, m := range edges {
		if addr, ok := gossip.PublicIP(m.PublicAddress); ok && found[addr.Is4()] < most && !slices.Contains(addresses, m.PublicAddress) {
			found[addr.Is4()]++
			addresses = append(addresses, m.PublicAddress)
		}
	}
	return addresses
}

func staying(nodes gossip.Members) gossip.Members {
	return slices.DeleteFunc(nodes, func(m *api.Member) bool { return m.Draining })
}

func leaders(members gossip.Members) gossip.Members {
	return slices.DeleteFunc(members.Coordinators(), func(m *api.Member) bool { return m.Term == 0 })
}

// relay passes a call that this node does not answer to one that does, message by message and without metadata. It
// goes to that node's port for its own cluster, which never passes a call on.
func (w *World) relay(_ any, caller grpc.ServerStream) error {
	ctx, cancel := context.WithCancel(caller.Context())
	defer cancel()
	method, _ := grpc.MethodFromServerStream(caller)
	callee, err := w.openInRegion(ctx, method)
	if err != nil {
		return err
	}
	// Only this handler's return ends a read from the caller, so it cannot wait for this.
	go func() {
		if errors.Is(pass(callee, caller), io.EOF) {
			_ = callee.CloseSend() // It never fails.
		}
	}()
	if err := pass(caller, callee); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (w *World) openInRegion(ctx context.Context, method string) (grpc.ClientStream, error) {
	name, _, _ := strings.Cut(strings.TrimPrefix(method, "/"), "/")
	role, nodes := "coordinator", leaders(w.o.Members())
	if !slices.Contains(leadersServices, name) {
		role, nodes = "edge", staying(w.o.Members().Edges())
		rand.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	}
	for _, m := range nodes {
		if stream, err := w.o.Nodes.Conn(m.GrpcAddress).NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method); err == nil {
			return stream, nil
		}
	}
	return nil, status.Errorf(codes.Unavailable, "no %s of region %s can be reached", role, w.name)
}

type messageStream interface {
	SendMsg(m any) error
	RecvMsg(m any) error
}

func pass(to, from messageStream) error {
	for {
		var m rpc.Encoded
		if err := from.RecvMsg(&m); err != nil {
			return err
		}
		if err := to.SendMsg(&m); err != nil { // This frees it.
			return err
		}
	}
}
