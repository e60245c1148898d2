package main

import (
	"strings"

	"github.com/spf13/cobra"
)

func newExperimentCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "experiment",
		Short:   "Rerun a published experiment and check its claims",
		GroupID: groupMeasure,
		Example: `  covey experiment paper --report paper.html`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var names []string
			for _, experiment := range cmd.Commands() {
				names = append(names, experiment.Name())
			}
			return usagef("experiment needs one of %s", strings.Join(names, ", "))
		},
	}
	cmd.AddCommand(
		// One constructor a line, in alphabetical order.
		newConnectionsExperiment(),
		newEvictionExperiment(),
		newPaperExperiment(),
		newRefreshExperiment(),
		newWritesExperiment(),
	)
	return cmd
}
