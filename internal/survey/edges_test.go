package survey

import (
	"context"
	"errors"
	"net"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/internal/rpc"
)

// threeEdges returns the way to one edge that has the health service, one that lacks it, and one that never speaks.
func threeEdges(t *testing.T) Edges {
	cfg := config.Default()
	id, err := identity.Of(&cfg)
	if err != nil {
		t.Fatal(err)
	}
	var members gossip.Members
	for _, name := range []string{"current", "older", "silent"} {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		server := rpc.NewServer(cfg.ClusterName, id)
		t.Cleanup(func() { server.Stop(); ln.Close() })
		if name == "current" {
			grpc_health_v1.RegisterHealthServer(server, health.NewServer())
		}
		if name != "silent" {
			go func() { _ = server.Serve(ln) }()
		}
		members = append(members, &api.Member{Id: name, Role: api.Role_ROLE_EDGE, GrpcAddress: ln.Addr().String()})
	}
	pool := rpc.NewPool(rpc.Dialer{Cluster: cfg.ClusterName, Identity: id})
	t.Cleanup(pool.Close)
	return Edges{Nodes: pool, Members: func() gossip.Members { return members }}
}

func check(ctx context.Context, e Edge) (*grpc_health_v1.HealthCheckResponse, error) {
	return grpc_health_v1.NewHealthClient(e.Conn).Check(ctx, new(grpc_health_v1.HealthCheckRequest))
}

func TestAskNamesOlderAndSilentEdges(t *testing.T) {
	t.Parallel()
	edges := threeEdges(t)
	got := map[string]error{}
	for range 10 { // A busy machine can make any edge seem silent.
		for _, reply := range Ask(t.Context(), edges, check) {
			got[reply.ID] = reply.Err
		}
		if len(got) == 3 && got["current"] == nil && errors.Is(got["older"], ErrOlder) && errors.Is(got["silent"], ErrSilent) {
			return
		}
	}
	t.Error(got)
}

func TestCallsAndStreamsReachAnotherRegionsEdge(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	port := grpc.NewServer()
	api.RegisterSurveyServiceServer(port, edgesService{edges: threeEdges(t)})
	go func() { _ = port.Serve(ln) }()
	defer port.Stop()
	conn, err := grpc.NewClient(ln.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	edge := func(id string) Edge { return Edge{Conn: remoteEdge{api.NewSurveyServiceClient(conn), id}} }

	if reply, err := check(t.Context(), edge("current")); reply.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("a call gave %v, %v", reply, err)
	}
	if _, err := check(t.Context(), edge("older")); !errors.Is(inWords(err), ErrOlder) {
		t.Errorf("an older edge gave %v", err)
	}
	stream, err := grpc_health_v1.NewHealthClient(edge("current").Conn).Watch(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "other"})
	if err != nil {
		t.Fatal(err)
	}
	if reply, err := stream.Recv(); reply.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVICE_UNKNOWN {
		t.Errorf("a stream gave %v, %v", reply, err)
	}
}
