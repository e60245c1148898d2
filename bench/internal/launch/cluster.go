package launch

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/covey-cdn/covey/internal/run/admin"
)

// Cluster describes Covey's nodes by their flags. An edge's must say where it listens for clients.
type Cluster struct {
	Covey       Binary
	Subnet      Subnet
	Coordinator []string
	Edges       [][]string
}

// Cluster adds a coordinator and then its edges, and returns once all are linked. They
// share a secret, so their links are encrypted as they are between machines.
func (g *Group) Cluster(ctx context.Context, c Cluster) error {
	secret := rand.Text() + rand.Text()
	start := func(role, id string, node int, flags ...string) error {
		_, err := g.Start(slices.Concat([]string{
			string(c.Covey), role, "--id", id, "--secret", secret, "--log-level", "warn", "--admin", c.Subnet.Addr(node, adminPort),
			"--gossip", c.Subnet.Addr(node, gossipPort), "--grpc-listen", c.Subnet.Addr(node, grpcPort),
		}, flags)...)
		return err
	}
	linked := func(edges int) error {
		return g.Await(ctx, func(ctx context.Context) error { return c.hasReadyEdges(ctx, edges) })
	}
	if err := start("coordinator", "coordinator", CoordinatorNode, c.Coordinator...); err != nil {
		return err
	}
	if err := linked(0); err != nil {
		return err
	}
	for i, flags := range c.Edges {
		member := []string{"--join", c.Subnet.Addr(CoordinatorNode, gossipPort), "--peer-listen", c.Subnet.Addr(i, PeerPort)}
		if err := start("edge", fmt.Sprint("e", i+1), i, append(member, flags...)...); err != nil {
			return err
		}
	}
	return linked(len(c.Edges))
}

func (c Cluster) hasReadyEdges(ctx context.Context, want int) error {
	client, err := admin.NewClient(c.Subnet.Addr(CoordinatorNode, adminPort), "")
	if err != nil {
		return err
	}
	status, err := client.Status(ctx, 0)
	if err != nil {
		return err
	}
	ready := slices.DeleteFunc(status.Edges, func(e admin.Edge) bool { return e.State != "ready" })
	if status.Coordinator == "" || len(ready) < want {
		return fmt.Errorf("the coordinator has %d of %d edges", len(ready), want)
	}
	return nil
}
