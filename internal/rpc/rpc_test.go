package rpc

import (
	"context"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
)

type control struct {
	api.UnimplementedControlServiceServer
	err error
}

func (c control) Status(context.Context, *api.StatusRequest) (*api.StatusResponse, error) {
	return new(api.StatusResponse), c.err
}

var noSecret, _ = identity.New("")

func serve(t *testing.T, cluster string, err error) *api.Member {
	t.Helper()
	cfg := config.Default()
	ln, listenErr := Listen(&cfg, noSecret)
	if listenErr != nil {
		t.Fatal(listenErr)
	}
	server := NewServer(cluster, noSecret)
	api.RegisterControlServiceServer(server, control{err: err})
	go func() { _ = server.Serve(ln) }()
	t.Cleanup(server.Stop)
	return &api.Member{GrpcAddress: ln.Addr().String()}
}

func TestControlFindsTheLeaderOfItsOwnCluster(t *testing.T) {
	leader, foreign := serve(t, "ours", nil), serve(t, "theirs", nil)
	standby := serve(t, "ours", status.Error(codes.Unavailable, "standby"))
	p := NewPool(Dialer{Cluster: "ours", Identity: noSecret})
	expect := func(want codes.Code, coordinators ...*api.Member) {
		t.Helper()
		_, err := Control(p, coordinators, func(c api.ControlServiceClient) (*api.StatusResponse, error) { return c.Status(t.Context(), nil) })
		if status.Code(err) != want {
			t.Errorf("error = %v, want %v", err, want)
		}
	}
	expect(codes.OK, standby, leader)
	expect(codes.Unavailable, standby)
	expect(codes.Unavailable)
	expect(codes.PermissionDenied, foreign)
	if p.Retain([]*api.Member{leader}); len(p.conns) != 1 {
		t.Errorf("%d connections are kept for one member", len(p.conns))
	}
	p.Close()
	expect(codes.Unavailable, leader)
}

func TestListenOffLoopbackNeedsTheSecret(t *testing.T) {
	cfg := config.Default()
	cfg.GRPCListen = "0.0.0.0:0"
	if _, err := Listen(&cfg, noSecret); err == nil || !strings.Contains(err.Error(), "grpc_listen") {
		t.Errorf("error = %v", err)
	}
}
