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

// secret is shared by the nodes, so their links are encrypted as they are between machines.
var secret = rand.Text() + rand.Text()

// Cluster adds a coordinator and then its edges, and returns once all are linked.
func (g *Group) Cluster(ctx context.Context, c Cluster) error {
	if err := g.node(c, "coordinator", "coordinator", CoordinatorNode, c.Coordinator); err != nil {
		return err
	}
	if err := g.Linked(ctx, c, 0); err != nil {
		return err
	}
	for i := range c.Edges {
		if err := g.Edge(c, i); err != nil {
			return err
		}
	}
	return g.Linked(ctx, c, len(c.Edges))
}

// Edge adds one of a cluster's edges, and does not wait for it.
func (g *Group) Edge(c Cluster, i int) error {
	member := []string{"--join", c.Subnet.Addr(CoordinatorNode, gossipPort), "--peer-listen", c.Subnet.Addr(i, PeerPort)}
	return g.node(c, "edge", fmt.Sprint("e", i+1), i, append(member, c.Edges[i]...))
}

func (g *Group) node(c Cluster, role, id string, node int, flags []string) error {
	_, err := g.Start(slices.Concat([]string{
		string(c.Covey), role, "--id", id, "--secret", secret, "--log-level", "warn", "--admin", c.Admin(node),
		"--gossip", c.Subnet.Addr(node, gossipPort), "--grpc-listen", c.Subnet.Addr(node, grpcPort),
	}, flags)...)
	return err
}

// Admin returns the address of a node's admin port.
func (c Cluster) Admin(node int) string { return c.Subnet.Addr(node, adminPort) }

// Linked waits until the coordinator has so many ready edges.
func (g *Group) Linked(ctx context.Context, c Cluster, edges int) error {
	return g.Await(ctx, func(ctx context.Context) error { return c.hasReadyEdges(ctx, edges) })
}

func (c Cluster) hasReadyEdges(ctx context.Context, want int) error {
	client, err := admin.NewClient(c.Admin(CoordinatorNode), "")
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
