package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/demo"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// regionEdges and regionViews keep the eight steps of the tour short.
const regionEdges, regionViews = 2, 24

// runRegions is `covey demo --regions`.
func (f *demoFlags) runRegions(cmd *cobra.Command, set *pageset.Set) (err error) {
	fmt.Fprintf(cmd.ErrOrStderr(), "Three regions of %s on loopback, %v apart, with %s as the shield.\nIn each row, visitors ask DNS for a region and make the same %s there.\n",
		report.Count(f.setup.Edges, "edge"), demo.RoundTrip, demo.Shield, report.Count(f.options.Views, "page view"))
	log, silence := demoLog(cmd)
	world, err := demo.StartWorld(cmd.Context(), set, f.setup.Edges, f.setup.OriginDelay, log)
	if err != nil {
		return orInterrupted(cmd, err)
	}
	defer func() {
		silence()
		err = errors.Join(err, world.Close())
	}()
	const row = "%-30s  %8v  %8v  %7v  %8v  %9v  %11v\n"
	out := cmd.OutOrStdout()
	if !f.json {
		fmt.Fprintf(out, "\n"+row, "when", "in force", "visitors", "sent to", "requests", "to origin", "median page")
	}
	var failed error
	err = world.Tour(cmd.Context(), f.options, func(v demo.Visit) error {
		if v.Errors > 0 && failed == nil {
			failed = fmt.Errorf("requests failed, the first with: %s", v.FirstError)
		}
		if f.json {
			return printJSON(out, v)
		}
		took := ""
		if v.EventSeconds > 0 {
			took = fmt.Sprintf("%.0f ms", 1000*v.EventSeconds)
		}
		_, err := fmt.Fprintf(out, row, v.Event, took, v.VisitorsFrom, v.SentTo, v.Requests, v.OriginRequests, fmt.Sprintf("%.0f ms", v.PageMSP50))
		return err
	})
	if err := orInterrupted(cmd, cmp.Or(err, failed)); err != nil || !f.hold {
		return err
	}
	return f.holdOpen(cmd, set, "The CDN", world.Region(demo.Shield), world.Targets(world.Names()...))
}
