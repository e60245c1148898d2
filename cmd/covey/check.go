package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/run/local"
)

func newCheckCommand() *cobra.Command {
	src := newSource(config.Role{Cluster: true})
	var strict, printPresets bool
	var region string
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a configuration file",
		Long: `Read a configuration file and the COVEY_* variables as a server would, with the
secrets and certificates that they name, and list the sites. It binds and dials
nothing. The first fault is reported with its line, and exits 1. What is valid
but looks like a slip draws a warning, as it does when a server starts.`,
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
			if region != "" {
				src.Environ = append(src.Environ, "COVEY_REGION="+region)
			}
			cfg, err := src.Load()
			warnings := src.Warnings()
			for _, warning := range warnings {
				cmd.PrintErrln("covey: warning:", warning)
			}
			if err != nil {
				return err
			}
			if err := local.CheckAccess(src.Role, cfg); err != nil {
				return &config.FileError{Path: src.Path(), Err: err}
			}
			if cfg.Pages != "" && cfg.Pages != "-" && !src.SkipFiles {
				if _, err := loadPages(cmd, cfg.Pages); err != nil {
					return err
				}
			}
			if strict && len(warnings) > 0 {
				return fmt.Errorf("%s has %s, which --strict refuses", src.Path(), report.Count(len(warnings), "warning"))
			}
			sites := cfg.Matcher().Sites()
			fmt.Fprintf(cmd.OutOrStdout(), "%s is valid: %s\n", src.Path(), report.Count(len(sites), "site"))
			for _, site := range sites {
				fmt.Fprintln(cmd.OutOrStdout(), " ", describeSite(site))
			}
			for _, r := range cfg.Regions {
				fmt.Fprintf(cmd.OutOrStdout(), "  region %s at %v\n", r.Name, r.Addresses)
			}
			if printPresets {
				writePresets(cmd.OutOrStdout(), sites)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&printPresets, "print", false, "show the rules of each preset that a site has")
	cmd.Flags().StringVarP(&src.File, "config", "c", "", "YAML `file` to check (default: COVEY_CONFIG)")
	cmd.Flags().BoolVar(&src.SkipFiles, "skip-files", false, "do not read secrets and certificates, for a machine that lacks them")
	cmd.Flags().StringVar(&region, "region", "", "check the file for a node of this `region`")
	cmd.Flags().BoolVar(&strict, "strict", false, "exit 1 on any warning")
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
	if site.Shield != "" {
		text += ", shield " + site.Shield
	}
	return text
}

func writePresets(w io.Writer, sites []*config.Site) {
	written := map[string]bool{"": true}
	for _, site := range sites {
		if !written[site.Preset] {
			written[site.Preset] = true
			fmt.Fprintf(w, "\n# preset: %s, tried after a site's own rules and the top level's\n%s", site.Preset, config.PresetText(site.Preset))
		}
	}
}
