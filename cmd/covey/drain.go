package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"
)

func newDrainCommand() *cobra.Command {
	var flags adminFlags
	var undo bool
	cmd := &cobra.Command{
		Use:   "drain REGION",
		Short: "Take a region out of DNS for maintenance, or put it back",
		Long: `Have every DNS responder send a region's visitors to the next nearest, through any
node of any region. The region goes on serving whoever still comes, and following
purges. It stays drained through restarts, until --undo. A drained region is named
only when no other is healthy.`,
		Example: `  covey drain eu
  covey drain eu --undo`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if strings.Trim(args[0], "./ ") == "" {
				return usage(errors.New("name a region, as `covey status` lists them"))
			}
			client, err := flags.client()
			if err != nil {
				return err
			}
			result, err := client.Drain(cmd.Context(), args[0], !undo)
			if err != nil {
				return callError(err)
			}
			return printReply(cmd, &flags, result)
		},
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "put the region back")
	flags.addTo(cmd)
	return cmd
}
