package survey

import (
	"context"
	"errors"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/rpc"
)

// Edges is a node's way to every edge of every region.
type Edges struct {
	// World is nil without regions.
	World   *region.World
	Nodes   *rpc.Pool
	Members func() gossip.Members
}

// Edge is one edge, in any region. Conn takes the calls that have one request, with one reply or a stream of them.
type Edge struct {
	Region, ID string
	Conn       grpc.ClientConnInterface
}

// Reply is what one edge said. One without an ID stands for a region whose edges could not be listed.
type Reply[T any] struct {
	Edge
	Value T
	Err   error
}

// Why an edge or a region gave no reply.
var (
	ErrSilent = errors.New("it did not answer in time")
	ErrOlder  = errors.New("it runs an earlier release")
)

// Ask puts a question to all edges at once. One that is silent delays the replies by two seconds, and fails only its own.
func Ask[T any](ctx context.Context, e Edges, call func(context.Context, Edge) (T, error)) []Reply[T] {
	return Follow(ctx, e, func(ctx context.Context, edge Edge) (T, error) {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return call(ctx, edge)
	})
}

// Follow is Ask without its limit on time, for streams. It returns once every call has.
func Follow[T any](ctx context.Context, e Edges, call func(context.Context, Edge) (T, error)) (all []Reply[T]) {
	own := func(ctx context.Context) ([]Reply[T], error) { return callEach(ctx, e.own(), call), nil }
	other := func(ctx context.Context, name string, conn grpc.ClientConnInterface) ([]Reply[T], error) {
		edges, err := edgesOf(ctx, name, api.NewSurveyServiceClient(conn))
		return callEach(ctx, edges, call), err
	}
	for _, a := range region.Ask(ctx, e.World, own, other) {
		if all = append(all, a.Reply...); a.Err != nil {
			all = append(all, Reply[T]{Edge: Edge{Region: a.Region}, Err: inWords(a.Err)})
		}
	}
	return all
}

func callEach[T any](ctx context.Context, edges []Edge, call func(context.Context, Edge) (T, error)) []Reply[T] {
	replies := make([]Reply[T], len(edges))
	var calls sync.WaitGroup
	for i, edge := range edges {
		calls.Go(func() {
			value, err := call(ctx, edge)
			replies[i] = Reply[T]{edge, value, inWords(err)}
		})
	}
	calls.Wait()
	return replies
}

func inWords(err error) error {
	switch cause := status.Convert(err); cause.Code() {
	case codes.DeadlineExceeded:
		return ErrSilent
	case codes.Unimplemented:
		return ErrOlder
	case codes.Unavailable:
		return errors.New(cause.Message())
	}
	return err
}

func (e Edges) own() (edges []Edge) {
	for _, m := range e.Members().Edges() {
		edges = append(edges, Edge{e.World.Name(), m.Id, e.Nodes.Conn(m.GrpcAddress)})
	}
	return edges
}

func edgesOf(ctx context.Context, name string, port api.SurveyServiceClient) (edges []Edge, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	list, err := port.ListEdges(ctx, new(api.ListEdgesRequest))
	for _, id := range list.GetEdges() {
		edges = append(edges, Edge{name, id, remoteEdge{port, id}})
	}
	return edges, err
}
