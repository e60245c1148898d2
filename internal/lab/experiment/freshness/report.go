package freshness

import (
	"fmt"
	"strconv"

	"github.com/covey-cdn/covey/internal/lab/report"
)

func decimal(x float64) string { return fmt.Sprintf("%.3f", x) }

// RefreshPage reports the runs in virtual time and, if there are any, the live steps.
func RefreshPage(runs []VirtualRun, steps []ScaleStep) report.Page {
	page := report.Page{Title: "Refresh under a budget", Sections: []report.Section{virtualSection(runs)}}
	if len(steps) > 0 {
		page.Sections = append(page.Sections, scaleSection(steps))
	}
	return page
}

func virtualSection(runs []VirtualRun) report.Section {
	table := report.Table{
		Title:  "In virtual time, under a budget of 1",
		Header: []string{"A takes", "policy", "A expired", "B quality", "B past due", "mean quality", "origin load"},
	}
	var charts []report.Chart
	var byCost report.Lines
	for _, r := range runs {
		byCost.Add("A, "+r.Policy, r.CostA, r.QualityA)
		byCost.Add("B, "+r.Policy, r.CostA, r.QualityB)
		if r.CostA != 1 && r.CostA != 2 {
			continue
		}
		takes := fmt.Sprintf("%g s", r.CostA)
		table.Rows = append(table.Rows, []string{
			takes, r.Policy, report.Percent(max(1-r.QualityA, 0)), decimal(r.QualityB), report.Percent(r.BelowThresholdB), decimal((r.QualityA + r.QualityB) / 2), decimal(r.Load),
		})
		charts = append(charts, report.Chart{
			Title: "A takes " + takes + ", " + r.Policy, XLabel: "seconds", YLabel: "mean quality", ZeroY: true,
			Series: []report.Series{{Name: "type A", Points: r.seriesA}, {Name: "type B", Points: r.seriesB}},
		})
	}
	return report.Section{
		Title: "The published experiments",
		Text: fmt.Sprintf("%d type A objects expire after %.0f s. %[1]d type B objects take %.0[3]f s to refresh, lose %.1[4]f%% a second and are due at %.0[5]f%%. "+
			"The origin does one refresh at a time. On demand, the first request to find a copy due queues its refresh; each object is asked for every %.0[6]f s on average.",
			objectsPerType, lifetime.Seconds(), costB.Seconds(), 100*decay, 100*threshold, requestGap.Seconds()),
		Tables: []report.Table{table},
		Charts: append(charts, report.Chart{
			Title: "As type A gets dearer", XLabel: "seconds for a type A refresh", YLabel: "mean quality", ZeroY: true, Series: byCost,
		}),
	}
}

func scaleSection(steps []ScaleStep) report.Section {
	table := report.Table{
		Title:  "On a live cluster",
		Header: []string{"edges", "refreshing", "budget", "origin load", "A requests", "A expiry misses", "A other misses", "B quality"},
	}
	var load report.Lines
	for _, s := range steps {
		load.Add("seen by the origin", float64(s.Edges), s.Load)
		load.Add("budget", float64(s.Edges), s.Budget)
		table.Rows = append(table.Rows, []string{
			strconv.Itoa(s.Edges), strconv.Itoa(s.Refreshing), decimal(s.Budget), decimal(s.Load),
			strconv.Itoa(s.RequestsA), strconv.Itoa(s.ExpiryMissesA), strconv.Itoa(s.OtherMissesA), decimal(s.QualityB),
		})
	}
	return report.Section{
		Title: "One budget for a growing cluster",
		Text: fmt.Sprintf("Real edges on loopback, placing by url-hash. A synthetic origin takes %v a request. %d type A objects live %v and %d type B objects are due after %.0f s, "+
			"which is more than the budget can renew. Each is asked for once a second, through a random edge.",
			liveCost, liveObjectsA, liveLifetimeA, liveObjectsB, (1-threshold)/liveDecay),
		Tables: []report.Table{table},
		Charts: []report.Chart{{Title: "Refresh load", XLabel: "edges", YLabel: "origin seconds a second", ZeroY: true, Series: load}},
	}
}

// WritesPage reports runs of Writes.
func WritesPage(runs []WritesRun) report.Page {
	table := report.Table{Header: []string{"rows a table", "p", "reads", "hit ratio", "stale reads", "origin reads"}}
	var hits, origin report.Lines
	for _, r := range runs {
		name := fmt.Sprintf("4 × %d rows", r.Rows)
		hits.Add(name, r.Probability, r.HitRatio)
		origin.Add(name, r.Probability, float64(r.OriginReads))
		table.Rows = append(table.Rows, []string{
			strconv.Itoa(r.Rows), fmt.Sprintf("%.2f", r.Probability), strconv.Itoa(r.Reads), report.Percent(r.HitRatio), strconv.Itoa(r.StaleReads), strconv.Itoa(r.OriginReads),
		})
	}
	const p = "p, the probability of an update (0 always discards)"
	return report.Page{Title: "Update on write", Sections: []report.Section{{
		Title: "Random reads and writes over four tables",
		Text: fmt.Sprintf("%d clients use a synthetic origin through %d real edges on loopback, each an LRU cache of %d objects. "+
			"Half of the operations write a row, which changes its table's list too.", writeClients, writeEdges, edgeObjects),
		Tables: []report.Table{table},
		Charts: []report.Chart{
			{Title: "Hit ratio", XLabel: p, YLabel: "hits ÷ reads", ZeroY: true, Series: hits},
			{Title: "What it costs the origin", XLabel: p, YLabel: "GET requests", ZeroY: true, Series: origin},
		},
	}}}
}
