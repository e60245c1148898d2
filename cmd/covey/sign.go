package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/routes"
)

func newSignCommand() *cobra.Command {
	src := newSource(config.Role{})
	src.SkipFiles = true // Whoever signs need not have the certificates.
	var keyFile, expires string
	cmd := &cobra.Command{
		Use:   "sign URL",
		Short: "Make a URL that passes a route's signed_with for a while",
		Long: `Print a URL with an expiry and a signature added. The key is the one in --key,
or else the first of the route that guards the URL in the configuration file.
No server is asked.`,
		Example: `  covey sign https://www.example.com/videos/intro.mp4 --expires 1h --key url.key
  covey sign https://www.example.com/videos/intro.mp4 --expires 7d -c covey.yaml`,
		GroupID: groupOperate,
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			life, err := config.ParseDuration(expires)
			if err != nil {
				return usagef("--expires: %w", err)
			} else if life < time.Second {
				return usagef("--expires: must be a second or more")
			}
			link, err := routes.ParseLink(args[0])
			if err != nil {
				return usage(err)
			}
			if keyFile == "" {
				if keyFile, err = configuredKey(src, link); err != nil {
					return err
				}
			}
			key, err := config.ReadSigningKey(keyFile)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), link.Sign(key, time.Now().Add(life)))
			return err
		},
	}
	cmd.Flags().StringVar(&expires, "expires", "1h", "`duration` for which the URL is good")
	cmd.Flags().StringVar(&keyFile, "key", "", "`file` that holds the key")
	cmd.Flags().StringVarP(&src.File, "config", "c", "", "YAML `file` whose routes name the key (default: COVEY_CONFIG)")
	return cmd
}

// configuredKey returns the first key file that every guard of the link accepts.
func configuredKey(src *config.Source, link routes.Link) (string, error) {
	if src.Path() == "" {
		return "", usagef("give the key: --key FILE, or --config FILE with a route that has signed_with")
	}
	cfg, err := src.Load()
	if err != nil {
		return "", err
	}
	site := cfg.Matcher().Site(link.Host)
	if site == nil {
		return "", fmt.Errorf("%s has no site for %s", src.Path(), link.Host)
	}
	lists := routes.KeyFiles(site, link.Target)
	if len(lists) == 0 {
		return "", fmt.Errorf("no route in %s has signed_with for this URL", src.Path())
	}
	for _, file := range lists[0] {
		if !slices.ContainsFunc(lists, func(list []string) bool { return !slices.Contains(list, file) }) {
			return file, nil
		}
	}
	return "", fmt.Errorf("the routes in %s that guard this URL have no key in common", src.Path())
}
