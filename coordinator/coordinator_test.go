package coordinator

import (
	"log/slog"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/covey-cdn/covey/internal/config"
)

func startCoordinator(t *testing.T, seeds ...string) *Coordinator {
	t.Helper()
	cfg := config.Default()
	cfg.Gossip, cfg.Join = "127.0.0.1:0", seeds
	c, err := Start(t.Context(), &cfg, slog.New(slog.DiscardHandler), nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func TestStandbyClosesItsConnectionToALeaderThatHasLeft(t *testing.T) {
	leader := startCoordinator(t)
	standby := startCoordinator(t, leader.GossipAddr())
	standby.stepDown()
	conn := standby.nodes.Conn(leader.gossip.Self().GrpcAddress).(*grpc.ClientConn)
	if err := leader.Drain(t.Context()); err != nil {
		t.Fatal(err)
	}
	for state := conn.GetState(); state != connectivity.Shutdown; state = conn.GetState() {
		conn.WaitForStateChange(t.Context(), state)
	}
}
