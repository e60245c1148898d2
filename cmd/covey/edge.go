package main

import (
	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
)

func newEdgeCommand() *cobra.Command {
	return serverCommand(config.Role{Edge: true, Cluster: true}, &cobra.Command{
		Use:   "edge",
		Short: "Run one edge of a cluster",
		Long: `Run an edge. It finds the coordinator and the other edges by gossip, from any
one address in --join, and serves with or without them.`,
		Example: `  covey edge --origin http://127.0.0.1:3000 --gossip 127.0.0.1:7947 --join 127.0.0.1:7946 --admin 127.0.0.1:9081
  covey edge --config covey.yaml --gossip 10.0.0.11:7946 --join 10.0.0.10:7946 --secret-file /etc/covey/secret`,
	})
}
