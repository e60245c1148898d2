package main

import (
	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
)

func newServeCommand() *cobra.Command {
	return serverCommand(config.Role{Edge: true, Coordinator: true}, &cobra.Command{
		Use:   "serve",
		Short: "Cache a site on one machine",
		Long:  `Run one edge with a coordinator of its own, in front of your origins.`,
		Example: `  covey serve --origin http://127.0.0.1:3000
  covey serve --origin http://127.0.0.1:3000 --listen :80 --tls-listen :443 --memory 2GiB
  covey serve --config covey.yaml`,
	})
}
