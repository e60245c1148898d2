package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/client"
)

type loadFlags struct {
	options   client.Options
	pages, ca string
	admin     adminFlags
	json      bool
}

func newLoadCommand() *cobra.Command {
	f := loadFlags{options: client.Options{Mode: client.Entry, Views: 1000}}
	cmd := &cobra.Command{
		Use:   "load --pages FILE --target ADDR,...",
		Short: "Replay page views against running edges",
		Long: `Loads pages as a browser would, the document first and then its objects in
parallel, from edges in front of ` + "`covey origin`" + ` with the same page set. It verifies
every body, and exits 1 if any request failed. Only the targets are dialled.`,
		GroupID: groupMeasure,
		Example: `  covey load --pages pages.jsonl --target 127.0.0.1:8080
  covey load --pages pages.jsonl --target edge:8443 --protocol h3 --mode direct
  covey load --pages pages.jsonl --target edge:8080 --rate 20 --duration 1m --interval 5s --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addReplayFlags(cmd, &f.options)
	flags := cmd.Flags()
	flags.StringVar(&f.pages, "pages", "", "page set `file` to replay; - is standard input")
	flags.StringSliceVar(&f.options.Targets, "target", nil, "edges' `addresses`, as host:port or URL; a name stands for all its addresses, as they change")
	flags.DurationVar(&f.options.Duration, "duration", 0, "run for this long, with no limit on views unless --views is given")
	flags.DurationVar(&f.options.Interval, "interval", 0, "also print the figures of each interval of this length")
	flags.DurationVar(&f.options.Timeout, "timeout", 30*time.Second, "longest that one view may take")
	flags.DurationVar(&f.options.Wait, "wait", 0, "how long the targets and --admin get to come up")
	flags.StringVar(&f.ca, "ca", "", "PEM `file` of roots to verify the targets with (default: any certificate passes)")
	flags.StringVar(&f.admin.address, "admin", "", "admin `address` of any node, to report placement and moves too")
	f.admin.addTokenFlags(cmd)
	flags.BoolVar(&f.json, "json", false, jsonUsage)
	_ = cmd.MarkFlagRequired("pages")
	_ = cmd.MarkFlagRequired("target")
	return cmd
}

func (f *loadFlags) run(cmd *cobra.Command) (err error) {
	options, out := f.options, cmd.OutOrStdout()
	if options.Duration > 0 && !cmd.Flags().Changed("views") {
		options.Views = 0
	}
	if err := options.Validate(); err != nil {
		return usage(err)
	}
	if options.Roots, _, err = config.ReadRoots(f.ca); err != nil {
		return err
	}
	var node *admin.Client
	if f.admin.address != "" {
		if node, err = f.admin.client(); err != nil {
			return err
		}
	}
	set, err := loadPages(cmd, f.pages)
	if err != nil {
		return err
	}
	options.OnInterval = func(r client.Result) {
		line := present.NewLive(r, set, options)
		if line.Interval = true; f.json {
			_ = printJSON(out, line) // The last line reports a broken output.
		} else {
			fmt.Fprintln(out, line.Line())
		}
	}
	var before admin.Status
	if err := wait.Retry(cmd.Context(), options.Wait, func() (err error) {
		before, err = clusterStatus(cmd, node)
		return err
	}); err != nil {
		return err
	}
	seen, err := replay(cmd, set, options, "views")
	if err != nil {
		return err
	}
	result := present.NewLive(seen, set, options)
	// The run's figures are printed even if the node has gone meanwhile.
	after, statusErr := clusterStatus(cmd, node)
	result.Placement = before.Placement
	if from, to := before.Total.MovedObjects, after.Total.MovedObjects; after.Coordinator != "" && to >= from && seen.Requests > 0 {
		result.Moved = new(float64(to-from) / float64(seen.Requests))
	}
	if f.json {
		err = printJSON(out, result)
	} else {
		err = result.WriteText(out)
	}
	return cmp.Or(err, failedRequests(seen), statusErr)
}

// clusterStatus is empty without a node.
func clusterStatus(cmd *cobra.Command, node *admin.Client) (admin.Status, error) {
	if node == nil {
		return admin.Status{}, nil
	}
	// Ctrl-C is how an open-ended run is ended.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(cmd.Context()), 5*time.Second)
	defer cancel()
	status, err := node.Status(ctx, 0)
	return status, callError(err)
}
