package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/run/local"
)

func newCheckCommand() *cobra.Command {
	src := newSource(config.Role{Cluster: true})
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a configuration file",
		Long: `Read a configuration file and the COVEY_* variables as a server would, with the
secrets and certificates that they name, and list the sites. It binds and dials
nothing. The first fault is reported with its line, and exits 1.`,
		Example: `  covey check covey.yaml
  covey check --config covey.yaml --skip-files`,
		GroupID: groupOperate,
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if src.File != "" {
					return usagef("give the file once, as an argument or by --config")
				}
				src.File = args[0]
			}
			if src.Path() == "" {
				return usagef("give the file to check: covey check FILE")
			}
			for _, warning := range src.Warnings() {
				cmd.PrintErrln("covey: warning:", warning)
			}
			cfg, err := src.Load()
			if err != nil {
				return err
			}
			if err := local.CheckAccess(src.Role, cfg); err != nil {
				return &config.FileError{Path: src.Path(), Err: err}
			}
			sites := cfg.Matcher().Sites()
			fmt.Fprintf(cmd.OutOrStdout(), "%s is valid: %s\n", src.Path(), report.Count(len(sites), "site"))
			for _, site := range sites {
				fmt.Fprintln(cmd.OutOrStdout(), " ", describeSite(site))
			}
			return nil
		},
	}
	cmd.Flags().StringVarP(&src.File, "config", "c", "", "YAML `file` to check (default: COVEY_CONFIG)")
	cmd.Flags().BoolVar(&src.SkipFiles, "skip-files", false, "do not read secrets and certificates, for a machine that lacks them")
	return cmd
}

func describeSite(site *config.Site) string {
	text := fmt.Sprintf("%v -> %v, %s", site.Hosts, site.Origins, report.Count(len(site.Rules), "rule"))
	if site.Redirect != "" {
		text = fmt.Sprintf("%v redirects to %s", site.Hosts, site.Redirect)
	}
	if len(site.Routes) > 0 {
		text += ", " + report.Count(len(site.Routes), "route")
	}
	return text
}
