package acme

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
)

// partSize keeps each part of a reply well within gRPC's limit.
const partSize = 1 << 20

// A Region is one of the regions that share the certificates.
type Region struct {
	Name string
	// Link reaches any of its edges. It is nil for this edge's own region.
	Link grpc.ClientConnInterface
}

// allRegions returns the regions in an order that is the same everywhere, even while their files differ. A cluster
// that is in no region is the only one.
func (s *sharedStorage) allRegions() []Region {
	if s.regions == nil {
		return []Region{{}}
	}
	return slices.SortedFunc(slices.Values(s.regions()), func(a, b Region) int { return strings.Compare(a.Name, b.Name) })
}

func (s *sharedStorage) eachOtherRegion(do func(Region)) {
	wait.Each(s.allRegions(), func(_ int, r Region) {
		if r.Link != nil {
			do(r)
		}
	})
}

// call has one of the region's edges carry a call out on all of them.
func (r Region) call(ctx context.Context, op operation, in call) (reply call, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*callTimeout) // That edge may wait for another.
	defer cancel()
	body, err := json.Marshal(in)
	if err != nil {
		return reply, err
	}
	stream, err := api.NewAcmeServiceClient(r.Link).Share(ctx, &api.ShareRequest{Operation: string(op), Call: body})
	for body = nil; err == nil; {
		var out *api.ShareResponse
		out, err = stream.Recv()
		if body = append(body, out.GetPart()...); len(body) > maxCallBytes {
			return reply, errors.New("the reply is too large")
		}
	}
	if !errors.Is(err, io.EOF) {
		return reply, err
	}
	return reply, json.Unmarshal(body, &reply)
}

// Service answers other regions' storage calls. It is registered before the edge joins its cluster, and so before
// there is a Client.
type Service struct {
	api.UnimplementedAcmeServiceServer
	storage atomic.Pointer[sharedStorage]
}

// Share implements api.AcmeServiceServer.
func (v *Service) Share(in *api.ShareRequest, stream api.AcmeService_ShareServer) error {
	s := v.storage.Load()
	if s == nil {
		return status.Error(codes.Unavailable, "the edge is starting")
	}
	var c call
	err := json.Unmarshal(in.Call, &c)
	if err == nil {
		c, err = s.answerRegion(stream.Context(), operation(in.Operation), c)
	}
	if err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	body, _ := json.Marshal(c) // It is plain data.
	for part := range slices.Chunk(body, partSize) {
		if err := stream.Send(&api.ShareResponse{Part: part}); err != nil {
			return err
		}
	}
	return nil
}

// answerRegion never passes a call on to a third region.
func (s *sharedStorage) answerRegion(ctx context.Context, op operation, in call) (reply call, err error) {
	switch {
	case op == opLease:
		return call{Refused: !s.leaseEdges(ctx, in)}, nil
	case op == opRenew:
		s.renewEdges(ctx, in)
		return reply, nil
	case op == opFetch && isShared(in.Name) && !slices.Contains(sharedRoots, in.Name):
		s.fetchFromEdges(ctx, in.Name) // This one may have only just joined.
	}
	if reply, err = s.answer(ctx, op, in); err == nil && op != opFetch {
		s.tellEdges(ctx, op, in)
	}
	return reply, err
}
