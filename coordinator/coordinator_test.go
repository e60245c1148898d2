package coordinator

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/wait"
)

func startCoordinator(t *testing.T, seeds ...string) *Coordinator {
	t.Helper()
	cfg := config.Default()
	cfg.ID, cfg.Gossip, cfg.Join = fmt.Sprint("c", len(seeds)), "127.0.0.1:0", seeds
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

func TestStandbyCopiesTheLeadersPages(t *testing.T) {
	leader := startCoordinator(t)
	standby := startCoordinator(t, leader.GossipAddr())
	standby.stepDown()
	standby.gossip.Update(func(m *api.Member) { m.Term = 0 })
	standby.work.Go(standby.list.follow)
	const pages = 700 // more than one message
	for page := range pages {
		objects := make([]string, 100)
		for i := range objects {
			objects[i] = fmt.Sprint("http://a.test/", page, "/", i)
		}
		leader.AddPage(fmt.Sprint("http://a.test/", page), objects)
	}
	err := wait.Retry(t.Context(), time.Minute, func() error {
		standby.mu.Lock()
		defer standby.mu.Unlock()
		if stats := standby.placer.Stats(); stats.Pages != pages || stats.Links != 100*pages {
			return fmt.Errorf("the standby has %+v", stats)
		}
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}
