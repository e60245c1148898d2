package present

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/placement"
)

var placementIdeas = map[string]string{
	"round-robin":   "objects go to the edges in turn",
	"url-hash":      "shard by URL",
	"site-hash":     "shard by site",
	"page-hash":     "shard by page",
	"replicate":     "every edge caches for itself",
	"cooccur-basic": "the published rule",
	"cooccur":       "Covey",
}

const comparisonLegend = `
to origin    requests that reached the origin, and their share of the bytes
hops         requests that one edge answered from another, and their share of the bytes
edges/page   edges that a page load waits for; 1 is best
skew         the busiest edge's requests over the mean; 1 is even
page ms      median time to load a page, on this machine
`

// WriteComparison writes a row for each placement, what the columns mean, and
// how Covey's, which comes first, differs from each of the others.
func WriteComparison(w io.Writer, results []Live) error {
	covey := slices.IndexFunc(results, func(r Live) bool { return r.Placement == placement.Default })
	if covey >= 0 {
		results = slices.Concat(results[covey:covey+1], results[:covey], results[covey+1:])
	}
	table := report.Table{Header: []string{"placement", "eviction", "hit ratio", "to origin", "bytes", "hops", "bytes", "edges/page", "skew", "page ms", "errors", ""}}
	for _, r := range results {
		table.Rows = append(table.Rows, []string{
			r.Placement, r.Eviction, report.Percent(r.HitRatio), report.Percent(r.OriginRatio), report.Percent(r.ByteOriginRatio),
			report.Percent(r.HopRatio), report.Percent(r.ByteHopRatio), fmt.Sprintf("%.2f", r.EdgesPerPage), fmt.Sprintf("%.2f", r.LoadSkew),
			fmt.Sprintf("%.0f", r.PageMSP50), fmt.Sprint(r.Errors), placementIdeas[r.Placement],
		})
	}
	fmt.Fprintln(w)
	if err := table.WriteText(w); err != nil {
		return err
	}
	text := comparisonLegend
	if covey >= 0 && len(results) > 1 {
		text += "\n"
		for _, rival := range results[1:] {
			text += verdict(results[0], rival)
		}
	}
	_, err := io.WriteString(w, text)
	return err
}

func verdict(covey, rival Live) string {
	changes := []string{
		change(covey.OriginRatio, rival.OriginRatio, "origin requests"),
		change(covey.ByteOriginRatio, rival.ByteOriginRatio, "origin bytes"),
	}
	switch {
	case rival.HopRatio > 0:
		changes = append(changes, change(covey.HopRatio, rival.HopRatio, "hops"))
	case covey.HopRatio > 0:
		changes = append(changes, fmt.Sprintf("a hop on %.0f%% of requests", 100*covey.HopRatio))
	}
	return fmt.Sprintf("Covey against %s: %s.\n", rival.Placement, strings.Join(changes, ", "))
}

func change(ours, theirs float64, what string) string {
	percent := math.Round(100 * (ours/theirs - 1))
	switch {
	case ours == theirs || percent == 0:
		return "as many " + what
	case theirs == 0:
		return "more " + what
	case percent < 0:
		return fmt.Sprintf("%.0f%% fewer %s", -percent, what)
	}
	return fmt.Sprintf("%.0f%% more %s", percent, what)
}
