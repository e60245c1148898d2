package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// defaultTheta is the Zipf exponent of page popularity, where none is given.
const defaultTheta = 0.8

// addReplayFlags adds the flags that load and demo share.
func addReplayFlags(cmd *cobra.Command, options *client.Options) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&options.Protocol), "protocol", string(client.HTTP2), "HTTP `version`: h1, h2 or h3")
	flags.StringVar((*string)(&options.Mode), "mode", string(options.Mode),
		"entry or random: each view goes through one edge, in turn or by chance; direct: each object comes from the edge that the page's plan names")
	flags.IntVar(&options.Views, "views", options.Views, "page views to replay")
	flags.Float64Var(&options.Theta, "theta", defaultTheta, "Zipf exponent of page popularity; 0 is uniform")
	flags.Uint64Var(&options.Seed, "seed", 1, "the same seed gives the same views, as in sim")
	flags.Float64Var(&options.Rate, "rate", 0, "views to start a second (default: each when another ends)")
	flags.IntVar(&options.Concurrency, "concurrency", 0, "most views under way at once (default 4, or 256 with --rate)")
}

// replay runs the client, showing progress unless it reports by interval.
func replay(cmd *cobra.Command, set *pageset.Set, options client.Options, label string) (client.Result, error) {
	if options.Interval == 0 {
		progress := newProgress(cmd, int64(options.Views), label)
		defer progress.finish()
		options.OnView = func() { progress.add(1) }
	}
	return client.Run(cmd.Context(), set, options)
}

func failedRequests(result client.Result) error {
	if result.Errors == 0 {
		return nil
	}
	return fmt.Errorf("%d of %s failed; the first: %s", result.Errors, report.Count(result.Requests, "request"), result.FirstError)
}
