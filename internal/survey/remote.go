package survey

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/covey-cdn/covey/api"
)

// Register lets other regions reach this one's edges through the node. Every node does so, in order that the one
// with the region port depends on no edge but the one that is called.
func (e Edges) Register() { api.RegisterSurveyServiceServer(e.World, edgesService{edges: e}) }

type edgesService struct {
	api.UnimplementedSurveyServiceServer
	edges Edges
}

func (s edgesService) ListEdges(context.Context, *api.ListEdgesRequest) (*api.ListEdgesResponse, error) {
	out := new(api.ListEdgesResponse)
	for _, edge := range s.edges.own() {
		out.Edges = append(out.Edges, edge.ID)
	}
	return out, nil
}

func (s edgesService) CallEdge(in *api.CallEdgeRequest, caller api.SurveyService_CallEdgeServer) error {
	edges := s.edges.own()
	at := slices.IndexFunc(edges, func(e Edge) bool { return e.ID == in.Edge })
	if at < 0 {
		return status.Error(codes.Unavailable, "it has left its cluster")
	}
	callee, err := edges[at].Conn.NewStream(caller.Context(), &grpc.StreamDesc{ServerStreams: true}, in.Method)
	if err != nil {
		return err
	}
	// A message without fields keeps all of another's as unknown ones.
	message := new(emptypb.Empty)
	message.ProtoReflect().SetUnknown(in.Request)
	_ = callee.SendMsg(message) // RecvMsg gives the cause of a failure.
	for err == nil {
		if err = callee.RecvMsg(message); err == nil {
			err = caller.Send(&api.CallEdgeResponse{Reply: message.ProtoReflect().GetUnknown()})
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// remoteEdge is a connection to an edge through its region's port.
type remoteEdge struct {
	port api.SurveyServiceClient
	id   string
}

func (r remoteEdge) Invoke(ctx context.Context, method string, request, reply any, _ ...grpc.CallOption) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	call := &remoteCall{edge: r, ctx: ctx, method: method}
	if err := call.SendMsg(request); err != nil {
		return err
	}
	return call.RecvMsg(reply)
}

func (r remoteEdge) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	if desc.ClientStreams {
		return nil, status.Error(codes.Internal, "a call to another region's edge takes one request")
	}
	return &remoteCall{edge: r, ctx: ctx, method: method}, nil
}

// remoteCall begins with its request, which generated clients send before all else.
type remoteCall struct {
	grpc.ClientStream
	edge   remoteEdge
	ctx    context.Context
	method string
}

func (c *remoteCall) SendMsg(request any) error {
	encoded, err := proto.Marshal(request.(proto.Message))
	if err == nil {
		c.ClientStream, err = c.edge.port.CallEdge(c.ctx, &api.CallEdgeRequest{Edge: c.edge.id, Method: c.method, Request: encoded})
	}
	return err
}

func (c *remoteCall) RecvMsg(reply any) error {
	var out api.CallEdgeResponse
	if err := c.ClientStream.RecvMsg(&out); err != nil {
		return err
	}
	return proto.Unmarshal(out.Reply, reply.(proto.Message))
}
