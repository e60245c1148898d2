package connections

import (
	"strconv"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// The published claim: a pool of this size is reused by this share of requests, or up to 92%.
const (
	claimedPool  = 32
	claimedReuse = 0.88
)

// Page charts the runs of one replay, and says whether the published claim held in them.
func Page(workload string, runs []Run) report.Page {
	table := report.Table{Title: workload, Header: []string{"traffic", "pool", "origins", "requests", "connections", "reuse", "claim of 88% to 92%"}}
	chart := report.Chart{Title: "Reuse against pool size", XLabel: "idle connections kept", YLabel: "requests on a reused connection (%)", LogX: true}
	for _, run := range runs {
		chart.Series.Add(string(run.Traffic), float64(run.Pool), 100*run.Reuse)
		table.Rows = append(table.Rows, []string{
			string(run.Traffic), strconv.Itoa(run.Pool), strconv.Itoa(run.Origins), strconv.FormatInt(run.Requests, 10),
			strconv.FormatInt(run.Connections, 10), report.Percent(run.Reuse), verdict(run),
		})
	}
	return report.Page{
		Title: "Origin connection caching",
		Intro: "Page views replayed one request at a time through a real edge, with an origin on loopback for each host. " +
			`"all" sends every request to its origin; "misses" only the first for each object.`,
		Sections: []report.Section{{Title: "Reuse", Charts: []report.Chart{chart}, Tables: []report.Table{table}}},
	}
}

func verdict(run Run) string {
	switch {
	case run.Pool != claimedPool:
		return ""
	case run.Reuse >= claimedReuse:
		return "reached"
	}
	return "not reached"
}
