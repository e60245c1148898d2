package coordinator

import (
	"context"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/gossip"
	"github.com/covey-cdn/covey/internal/rpc"
	"github.com/covey-cdn/covey/internal/survey"
)

// controlService answers other nodes. It never passes a call on, so two
// standbys cannot send one back and forth.
type controlService struct {
	api.UnimplementedControlServiceServer
	c *Coordinator
}

// Purge records purges in the log, waits for the live edges to apply them, and
// tells which did. An error means that they may not have been recorded.
func (c *Coordinator) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	if c.leading() {
		return controlService{c: c}.Purge(ctx, in)
	}
	return rpc.Control(c.nodes, c.coordinators(), func(leader api.ControlServiceClient) (*api.PurgeResponse, error) {
		return leader.Purge(ctx, in)
	})
}

// Status describes the cluster, and every region if there are any.
func (c *Coordinator) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	if c.world != nil {
		return c.world.Status(ctx, in)
	}
	return c.regionStatus(ctx, in)
}

func (c *Coordinator) regionStatus(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	out, err := c.leadersStatus(ctx, in)
	if err == nil {
		survey.Complete(ctx, c.nodes, c.members(), in, out)
	}
	return out, err
}

func (c *Coordinator) describe() *api.DescribeResponse {
	return &api.DescribeResponse{Settings: c.inForce.Load().Digests(config.Role{Coordinator: true, Cluster: true})}
}

func (c *Coordinator) leadersStatus(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	if c.leading() {
		return controlService{c: c}.Status(ctx, in)
	}
	return rpc.Control(c.nodes, c.coordinators(), func(leader api.ControlServiceClient) (*api.StatusResponse, error) {
		return leader.Status(ctx, in)
	})
}

// Explain tells where an object is, why, and with which partners.
func (c *Coordinator) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	if c.world != nil {
		return c.world.Explain(ctx, in)
	}
	return c.regionExplain(ctx, in)
}

func (c *Coordinator) regionExplain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	if c.leading() {
		return controlService{c: c}.Explain(ctx, in)
	}
	return rpc.Control(c.nodes, c.coordinators(), func(leader api.ControlServiceClient) (*api.ExplainResponse, error) {
		return leader.Explain(ctx, in)
	})
}

func (c *Coordinator) leading() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.term != nil
}

func (c *Coordinator) coordinators() gossip.Members { return c.members().Coordinators() }

// sayGoodbye stops serving, and gives the edges a moment to hear why.
func (c *Coordinator) sayGoodbye() {
	c.mu.Lock()
	c.stop()
	if c.term != nil {
		for _, s := range c.term.sessions {
			s.end(rpc.ErrStopping)
		}
		for _, f := range c.term.followers {
			f.end(rpc.ErrStopping)
		}
	}
	c.mu.Unlock()
	defer time.AfterFunc(time.Second, c.server.Stop).Stop()
	c.server.GracefulStop()
}
