package main

import (
	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
)

func newCoordinatorCommand() *cobra.Command {
	return serverCommand(config.Role{Coordinator: true, Cluster: true}, &cobra.Command{
		Use:   "coordinator",
		Short: "Run the coordinator of a cluster",
		Long: `Run a coordinator, which learns the pages, places their objects on edges and
keeps the purge log. With --data-dir both outlast a restart.`,
		Example: `  covey coordinator --gossip 127.0.0.1:7946 --admin 127.0.0.1:9080
  covey coordinator --gossip 10.0.0.10:7946 --secret-file /etc/covey/secret --data-dir /var/lib/covey`,
	})
}
