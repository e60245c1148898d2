package main

import (
	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/run/admin"
)

func newPurgeCommand() *cobra.Command {
	var flags adminFlags
	var purge admin.Purge
	cmd := &cobra.Command{
		Use:   "purge --url URL | --prefix URL | --tag TAG | --site HOST | --all",
		Short: "Remove objects from every edge",
		Long: `Record a purge in the coordinator's log and wait for each live edge to apply it.
It exits 1 if one did not, or if no coordinator could record it. An edge that
is away applies it before it serves from its cache again. Targets can be
repeated and mixed. With regions, the purge reaches them all, and the reply
lists each.`,
		Example: `  covey purge --url https://www.example.com/app.js
  covey purge --admin 10.0.0.10:9080 --prefix https://www.example.com/blog/
  covey purge --tag product-42 --tag listings --soft`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := purge.Validate(); err != nil {
				return usage(err)
			}
			client, err := flags.client()
			if err != nil {
				return err
			}
			result, err := client.Purge(cmd.Context(), purge)
			if err == nil || result.Sequence > 0 {
				if err := printReply(cmd, &flags, result); err != nil {
					return err
				}
			}
			return callError(err)
		},
	}
	// Arrays, not slices: a URL may hold commas.
	cmd.Flags().StringArrayVar(&purge.URLs, "url", nil, "purge the object at this `URL`, in all its variants")
	cmd.Flags().StringArrayVar(&purge.Prefixes, "prefix", nil, "purge the objects whose address starts with this `URL`")
	cmd.Flags().StringArrayVar(&purge.Tags, "tag", nil, "purge the objects with this `tag` in Surrogate-Key, Cache-Tag, xkey or the like")
	cmd.Flags().StringArrayVar(&purge.Sites, "site", nil, "purge every object of this `host`")
	cmd.Flags().BoolVar(&purge.All, "all", false, "purge everything")
	cmd.Flags().BoolVar(&purge.Soft, "soft", false, "mark the objects stale, to be revalidated, instead of removing them")
	cmd.Flags().BoolVar(&purge.Refresh, "refresh", false, "fetch the objects again in the background, within the refresh budget")
	flags.addTo(cmd)
	return cmd
}
