package main

import "github.com/spf13/cobra"

// The sections of `covey --help`.
const (
	groupRun     = "run"
	groupOperate = "operate"
	groupMeasure = "measure"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "covey",
		Short: "A CDN edge cluster that keeps the objects of a web page together",
		Example: `  covey demo
  covey serve --origin http://127.0.0.1:3000`,
		Version:       versionLine(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddGroup(
		&cobra.Group{ID: groupRun, Title: "Run:"},
		&cobra.Group{ID: groupOperate, Title: "Operate:"},
		&cobra.Group{ID: groupMeasure, Title: "Measure:"},
	)
	root.AddCommand(
		// One constructor a line, in alphabetical order.
		newCheckCommand(),
		newCompletionCommand(),
		newCoordinatorCommand(),
		newDemoCommand(),
		newDrainCommand(),
		newEdgeCommand(),
		newExperimentCommand(),
		newExplainCommand(),
		newLoadCommand(),
		newLsCommand(),
		newOriginCommand(),
		newPagesCommand(),
		newPurgeCommand(),
		newServeCommand(),
		newSignCommand(),
		newSimCommand(),
		newStatusCommand(),
		newTailCommand(),
		newTopCommand(),
		newVersionCommand(),
		newWarmCommand(),
	)
	root.SetVersionTemplate("covey {{.Version}}\n")
	root.SetHelpCommandGroupID(groupOperate)
	markFailures(root)
	return root
}
