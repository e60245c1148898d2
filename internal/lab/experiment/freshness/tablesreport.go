package freshness

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// TablesPage reports runs of Tables, with a verdict on each claim.
func TablesPage(runs []TablesRun) report.Page {
	table := report.Table{Header: []string{"rows a table", "cache", "p", "reads", "hit ratio", "wrong reads", "origin reads", "origin rows"}}
	var hits report.Lines
	for _, r := range runs {
		cache, p, name := "table", fmt.Sprintf("%.2f", r.Probability), fmt.Sprintf("4 × %d rows", r.Rows)
		if r.ByURL {
			cache, p, name = "by URL", "", name+", by URL"
			hits.Add(name, 1, r.HitRatio)
		}
		hits.Add(name, r.Probability, r.HitRatio)
		table.Rows = append(table.Rows, []string{
			strconv.Itoa(r.Rows), cache, p, strconv.Itoa(r.Reads), report.Percent(r.HitRatio), strconv.Itoa(r.WrongReads),
			strconv.Itoa(r.OriginReads), strconv.Itoa(r.OriginRows),
		})
	}
	discarding := func(r TablesRun) bool { return !r.ByURL && r.Probability == 0 }
	byURL := func(r TablesRun) bool { return r.ByURL }
	moreHits := func(r, rival TablesRun) bool { return r.HitRatio > rival.HitRatio }
	verdicts := report.Table{Header: []string{"claim", "verdict"}, Rows: [][]string{
		{"Updating has a higher hit ratio than discarding (the paper's)", verdict(runs, discarding, moreHits)},
		{"A table has a higher hit ratio than caching by URL", verdict(runs, byURL, moreHits)},
		{"A table takes fewer rows from the origin than caching by URL", verdict(runs, byURL, func(r, rival TablesRun) bool { return r.OriginRows < rival.OriginRows })},
	}}
	return report.Page{Title: "Queries answered from tables", Sections: []report.Section{{
		Title: "Random queries and writes over four tables",
		Text: fmt.Sprintf("One client uses a synthetic origin through %d real edges on loopback, each an LRU cache of %d KiB. A read asks for a filtered page of 20 rows. "+
			"Half of the reads are among a table's %d popular queries, and half are new. A write changes one row.", writeEdges, tableEdgeBytes>>10, popularQueries),
		Tables: []report.Table{table, verdicts},
		Charts: []report.Chart{{Title: "Hit ratio", XLabel: "p, the probability of an update (0 always discards)", YLabel: "hits ÷ reads", ZeroY: true, Series: hits}},
	}}}
}

// verdict compares each run of tables with its rival of the same size.
func verdict(runs []TablesRun, isRival func(TablesRun) bool, beats func(r, rival TablesRun) bool) string {
	compared := 0
	var exceptions []string
	for _, r := range runs {
		i := slices.IndexFunc(runs, func(rival TablesRun) bool { return rival.Rows == r.Rows && isRival(rival) })
		if i < 0 || r.ByURL || isRival(r) {
			continue
		}
		if compared++; !beats(r, runs[i]) {
			exceptions = append(exceptions, fmt.Sprintf("%d rows at p = %g", r.Rows, r.Probability))
		}
	}
	switch {
	case compared == 0:
		return "not tried"
	case len(exceptions) == 0:
		return "holds throughout"
	case len(exceptions) == compared:
		return "does not hold"
	case len(exceptions) > 3:
		return fmt.Sprintf("holds in %d of %d runs", compared-len(exceptions), compared)
	}
	return "holds but for " + strings.Join(exceptions, ", ")
}
