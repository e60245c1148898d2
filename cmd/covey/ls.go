package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/redact"
	"github.com/covey-cdn/covey/internal/run/admin"
)

func newLsCommand() *cobra.Command {
	var flags adminFlags
	var query admin.ListQuery
	var all bool
	cmd := &cobra.Command{
		Use:   "ls",
		Short: "List cached objects",
		Long: `List what every edge of every region has in memory and on disk, a page at a time.
An object must match each filter that is given. Each copy has its own line. It
exits 1 if an edge could not be listed.`,
		Example: `  covey ls --site www.example.com
  covey ls --prefix https://www.example.com/blog/ --all
  covey ls --tag product-42 --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := flags.client()
			if err != nil {
				return err
			}
			if all && !cmd.Flags().Changed("limit") {
				query.Limit = admin.MaxListLimit
			}
			return listObjects(cmd, client, query, all, flags.json)
		},
	}
	cmd.Flags().StringSliceVar(&query.Sites, "site", nil, "list the objects of these `hosts`, and of the sites that list them")
	cmd.Flags().StringVar(&query.Prefix, "prefix", "", "list the objects whose address starts with this `URL`")
	cmd.Flags().StringVar(&query.Tag, "tag", "", "list the objects with this `tag`")
	cmd.Flags().IntVar(&query.Limit, "limit", admin.DefaultListLimit, "`number` of objects in a page, up to 1000")
	cmd.Flags().StringVar(&query.Cursor, "cursor", "", "go on from the `cursor` that the last page gave")
	cmd.Flags().BoolVar(&all, "all", false, "list one page after another, to the end")
	flags.addTo(cmd)
	return cmd
}

func listObjects(cmd *cobra.Command, client *admin.Client, query admin.ListQuery, all, asJSON bool) error {
	var incomplete error
	for first := true; first || all && query.Cursor != ""; first = false {
		page, err := fillPage(cmd, client, query)
		if err != nil {
			return orInterrupted(cmd, callError(err))
		}
		if query.Cursor = page.Cursor; asJSON {
			err = printJSON(cmd.OutOrStdout(), page)
		} else {
			err = page.WriteText(cmd.OutOrStdout(), first)
		}
		if err != nil {
			return err
		}
		for _, m := range page.Missing {
			fmt.Fprintln(cmd.ErrOrStderr(), "left out", redact.Printable(m.String()))
			incomplete = errors.New("the listing is incomplete")
		}
	}
	if query.Cursor != "" && !asJSON {
		fmt.Fprintln(cmd.ErrOrStderr(), "There may be more. Add --all, or go on with --cursor", redact.Printable(query.Cursor))
	}
	return incomplete
}

// fillPage asks until it has a whole page, since edges answer after a bounded search, however little they have found.
func fillPage(cmd *cobra.Command, client *admin.Client, query admin.ListQuery) (admin.Listing, error) {
	page, err := client.List(cmd.Context(), query)
	for limit := query.Limit; err == nil && page.Cursor != "" && len(page.Objects) < limit; {
		var more admin.Listing
		query.Cursor, query.Limit = page.Cursor, limit-len(page.Objects)
		more, err = client.List(cmd.Context(), query)
		page = admin.Listing{Objects: append(page.Objects, more.Objects...), Cursor: more.Cursor, Missing: append(page.Missing, more.Missing...)}
	}
	slices.SortStableFunc(page.Objects, func(a, b admin.Object) int { return cmp.Compare(a.URL, b.URL) })
	return page, err
}
