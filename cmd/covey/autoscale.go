package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/lab/demo"
	"github.com/covey-cdn/covey/internal/lab/present"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// runAutoscale is `covey demo --autoscale`.
func (f *demoFlags) runAutoscale(cmd *cobra.Command, set *pageset.Set) error {
	f.options.Rate = cmp.Or(f.options.Rate, holdRate)
	f.setup.EdgeRate, f.setup.MaxEdges, f.setup.Edges = demo.EdgeRate(set, f.options), f.setup.Edges, 1
	fmt.Fprintf(cmd.ErrOrStderr(), "Raising the load fivefold and back on %s.\nThe coordinator wants an edge for every %.0f requests a second, up to %d.\n",
		present.Pages(set), f.setup.EdgeRate, f.setup.MaxEdges)
	out := cmd.OutOrStdout()
	if !f.json {
		fmt.Fprintln(out, "\nseconds  requests/s  hit ratio  errors  wanted  edges")
	}
	var failed error
	err := f.onStage(cmd, set, f.placements[len(f.placements)-1], func(stage *demo.Stage) error {
		return stage.Autoscale(cmd.Context(), set, f.options, func(s demo.Step) error {
			if s.Errors > 0 && failed == nil {
				failed = fmt.Errorf("requests failed, the first with: %s", s.FirstError)
			}
			if f.json {
				return printJSON(out, s)
			}
			_, err := fmt.Fprintf(out, "%7.1f  %10.0f  %9s  %6d  %6d  %5d %s\n",
				s.ElapsedSeconds, s.RequestsPerSecond, report.Percent(s.HitRatio), s.Errors, s.WantedEdges, s.Edges, strings.Repeat("#", s.Edges))
			return err
		})
	})
	return orInterrupted(cmd, cmp.Or(err, failed))
}
