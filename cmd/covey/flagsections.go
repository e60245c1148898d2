package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// commonFlags are the server flags that a first run needs, in that order.
var commonFlags = []string{
	"config", "origin", "listen", "tls-listen", "admin", "gossip", "join",
	"secret-file", "admin-token-file", "memory", "data-dir", "disk", "placement",
}

// sectionFlags makes a server's help show the common flags apart from the
// dozens that tune it.
func sectionFlags(cmd *cobra.Command) {
	common, rest := pflag.NewFlagSet("", pflag.ContinueOnError), pflag.NewFlagSet("", pflag.ContinueOnError)
	common.SortFlags = false
	for _, name := range commonFlags {
		if flag := cmd.Flags().Lookup(name); flag != nil {
			common.AddFlag(flag)
		}
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if common.Lookup(flag.Name) == nil {
			rest.AddFlag(flag)
		}
	})
	cmd.SetUsageFunc(func(cmd *cobra.Command) error {
		cmd.Print(strings.Join([]string{
			"Usage:\n  " + cmd.UseLine() + "\n",
			"Examples:\n" + cmd.Example + "\n",
			"Flags:\n" + common.FlagUsages(),
			"More flags:\n" + rest.FlagUsages(),
		}, "\n"))
		return nil
	})
}
