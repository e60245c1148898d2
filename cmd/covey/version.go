package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/version"
)

func versionLine() string {
	return fmt.Sprintf("%s (%s, %s/%s)", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  covey version",
		GroupID: groupOperate,
		Args:    cobra.NoArgs,
		Run:     func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "covey", versionLine()) },
	}
}
