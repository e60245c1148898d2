package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func newStatusCommand() *cobra.Command {
	var flags adminFlags
	var pages int
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the cluster's edges and traffic",
		Long: `Show each edge's state, load and fill, the origins that are down, and the nodes
whose settings differ, through any node. If that node reaches no coordinator,
it lists the edges that gossip knows and exits 1. With regions, it first lists
them all, and what is wrong in any.`,
		Example: `  covey status
  covey status --admin 10.0.0.10:9080 --top-pages 20
  covey status --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := flags.client()
			if err != nil {
				return err
			}
			status, err := client.Status(cmd.Context(), pages)
			if err != nil {
				return callError(err)
			}
			if err := printReply(cmd, &flags, status); err != nil || status.Coordinator != "" {
				return err
			}
			return errors.New("the node reaches no coordinator; edges keep serving, but purges cannot be recorded")
		},
	}
	cmd.Flags().IntVar(&pages, "top-pages", 0, "also show where this `number` of the most viewed pages are held")
	flags.addTo(cmd)
	return cmd
}
