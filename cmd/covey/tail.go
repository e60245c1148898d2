package main

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/run/admin"
)

func newTailCommand() *cobra.Command {
	var flags adminFlags
	var query admin.TailQuery
	var rate float64
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Show requests as they end",
		Long: `Show the requests of every edge of every region as they end, until Ctrl-C. A
request must match each filter that is given. Beyond --rate an edge sends a
random sample. Standard error says how many requests were left out, and which
edges are followed.`,
		Example: `  covey tail --path /search
  covey tail --status 5xx --site shop.example.com
  covey tail --outcome miss,pass --slow 500ms --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := flags.client()
			if err != nil {
				return err
			}
			query.Rate = int(math.Ceil(min(rate, math.MaxInt32)))
			err = client.Tail(cmd.Context(), query, func(event admin.TailEvent) (err error) {
				switch {
				case event.Request == nil:
					fmt.Fprintln(cmd.ErrOrStderr(), event)
				case flags.json:
					err = printJSON(cmd.OutOrStdout(), event)
				default:
					_, err = fmt.Fprintln(cmd.OutOrStdout(), event)
				}
				return err
			})
			if cmd.Context().Err() != nil {
				return nil //nolint:nilerr // Ctrl-C is how it ends.
			}
			return callError(err)
		},
	}
	cmd.Flags().StringSliceVar(&query.Sites, "site", nil, "show the requests for these `hosts`, and for the sites that list them")
	cmd.Flags().StringVar(&query.Path, "path", "", "show the requests whose path has this `start`")
	cmd.Flags().StringSliceVar(&query.Clients, "client", nil, "show the requests from these `addresses` or networks")
	cmd.Flags().StringSliceVar(&query.Statuses, "status", nil, "show the responses with these `statuses`, such as 404 or 5xx")
	cmd.Flags().StringSliceVar(&query.Outcomes, "outcome", nil, "show the requests with these `outcomes`, at the edge, the holder or the shield")
	cmd.Flags().DurationVar(&query.Slow, "slow", 0, "show the requests that took at least this `time`")
	cmd.Flags().Float64Var(&rate, "rate", admin.DefaultTailRate, "most `requests` that each edge sends in a second, up to 1000")
	flags.addTo(cmd)
	return cmd
}
