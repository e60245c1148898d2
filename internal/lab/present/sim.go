package present

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// Glossary explains the figures to a reader who has only the report.
const Glossary = `Hit ratio is the share of requests served from any edge's cache, cold start included. ` +
	`Aggregation grows with the number of a page's hits that sit on one edge. ` +
	`Edges per page is how many edges a view needs. Load skew is the busiest edge's requests over the mean edge's. ` +
	`Read them together: a placement that puts everything on one edge has the best locality, and the worst hit ratio and skew.`

// column is one fact about a run.
type column struct {
	title string
	text  func(sim.Result) string
}

var (
	edgesColumn = column{"edges", func(r sim.Result) string { return strconv.Itoa(r.Edges) }}
	cacheColumn = column{"cache", func(r sim.Result) string { return r.Cache }}
	diskColumn  = column{"disk", func(r sim.Result) string { return r.Disk }}
	seedColumn  = column{"seed", func(r sim.Result) string { return strconv.FormatUint(r.Seed, 10) }}
	thetaColumn = column{"theta", func(r sim.Result) string {
		if r.Theta == nil {
			return ""
		}
		return strconv.FormatFloat(*r.Theta, 'f', -1, 64)
	}}
)

func figureColumn(title, format string, value func(sim.Result) float64) column {
	return column{title, func(r sim.Result) string { return fmt.Sprintf(format, value(r)) }}
}

// measures are the figures that are charted.
var measures = []struct {
	title, axis string
	value       func(sim.Result) float64
}{
	{"Hit ratio (higher is better)", "% of requests", func(r sim.Result) float64 { return 100 * r.HitRatio }},
	{"Aggregation (higher is better)", "objects together", func(r sim.Result) float64 { return r.Aggregation }},
	{"Edges per page (lower is better)", "edges", func(r sim.Result) float64 { return r.EdgesPerPage }},
	{"Load skew (1 is even)", "busiest edge ÷ mean edge", func(r sim.Result) float64 { return r.LoadSkew }},
}

func varies(results []sim.Result, c column) bool {
	return slices.ContainsFunc(results, func(r sim.Result) bool { return c.text(r) != c.text(results[0]) })
}

// SimTable has a row for each result, with the settings in which they differ.
func SimTable(results []sim.Result) report.Table {
	columns := []column{
		{"placement", func(r sim.Result) string { return r.Placement }},
		{"eviction", evictionName},
	}
	for _, c := range []column{edgesColumn, cacheColumn, diskColumn, thetaColumn, seedColumn} {
		if varies(results, c) {
			columns = append(columns, c)
		}
	}
	columns = append(columns,
		figureColumn("hit ratio", "%.1f%%", func(r sim.Result) float64 { return 100 * r.HitRatio }),
		figureColumn("byte hits", "%.1f%%", func(r sim.Result) float64 { return 100 * r.ByteHitRatio }),
	)
	if slices.ContainsFunc(results, func(r sim.Result) bool { return r.Arrival == sim.Random }) {
		columns = append(columns,
			figureColumn("to origin", "%.1f%%", func(r sim.Result) float64 { return 100 * r.OriginRatio }),
			figureColumn("origin bytes", "%.1f%%", func(r sim.Result) float64 { return 100 * r.ByteOriginRatio }),
			figureColumn("hops", "%.1f%%", func(r sim.Result) float64 { return 100 * r.HopRatio }),
			figureColumn("hop bytes", "%.1f%%", func(r sim.Result) float64 { return 100 * r.ByteHopRatio }),
		)
	}
	if slices.ContainsFunc(results, func(r sim.Result) bool { return r.Disk != "" }) {
		columns = append(columns,
			column{"from disk", func(r sim.Result) string {
				if r.PlainDisk {
					return "-"
				}
				return report.Percent(r.DiskHitRatio)
			}},
			figureColumn("written", "%.1f%%", func(r sim.Result) float64 { return 100 * r.DiskWrites }),
		)
	}
	columns = append(columns,
		figureColumn("aggregation", "%.1f", func(r sim.Result) float64 { return r.Aggregation }),
		figureColumn("edges/page", "%.2f", func(r sim.Result) float64 { return r.EdgesPerPage }),
		figureColumn("skew", "%.2f", func(r sim.Result) float64 { return r.LoadSkew }),
		figureColumn("moved", "%.3f", func(r sim.Result) float64 { return r.Moved }),
	)
	const hitMS = 1 // Without fetch times, every request takes as long as a hit.
	if slices.ContainsFunc(results, func(r sim.Result) bool { return r.ResponseMS > hitMS }) {
		columns = append(columns,
			figureColumn("ms", "%.1f", func(r sim.Result) float64 { return r.ResponseMS }),
			figureColumn("Mbit/s", "%.1f", func(r sim.Result) float64 { return r.ThroughputMbps }),
		)
	}
	var table report.Table
	table.Rows = make([][]string, len(results))
	for _, c := range columns {
		table.Header = append(table.Header, c.title)
		for i, r := range results {
			table.Rows[i] = append(table.Rows[i], c.text(r))
		}
	}
	return table
}

// SimReport charts results against cache size, with a section for each number of
// edges, disk, exponent and seed. The description says what was replayed.
func SimReport(description string, results []sim.Result) report.Page {
	page := report.Page{Title: "Covey simulation", Intro: description + "\n\n" + Glossary}
	titles, groups := groupBy(results, func(r sim.Result) string {
		parts := []string{edgesColumn.text(r) + " edges"}
		if r.Disk != "" {
			parts = append(parts, "disks of "+r.Disk)
		}
		if r.Theta != nil {
			parts = append(parts, "Zipf exponent "+thetaColumn.text(r))
		}
		if varies(results, seedColumn) {
			parts = append(parts, "seed "+seedColumn.text(r))
		}
		return strings.Join(parts, ", ")
	})
	for _, title := range titles {
		page.Sections = append(page.Sections, report.Section{
			Title:  title,
			Charts: Charts(groups[title], policyNames, CacheAxis(groups[title])),
			Tables: []report.Table{SimTable(groups[title])},
		})
	}
	return page
}

func policyNames(r sim.Result) string { return r.Placement + " + " + evictionName(r) }

func evictionName(r sim.Result) string {
	if r.PlainDisk {
		return r.Eviction + " on disk"
	}
	return r.Eviction
}

// groupBy returns the keys in order of first appearance, and each one's results.
func groupBy(results []sim.Result, key func(sim.Result) string) ([]string, map[string][]sim.Result) {
	var keys []string
	groups := map[string][]sim.Result{}
	for _, r := range results {
		k := key(r)
		if groups[k] == nil {
			keys = append(keys, k)
		}
		groups[k] = append(groups[k], r)
	}
	return keys, groups
}

// Axis is what charts of results run along.
type Axis struct {
	Label string
	Log   bool
	Value func(sim.Result) float64
}

// CachePercent returns the share of the set that each edge held, or 0 if its
// capacity was not given as a share.
func CachePercent(r sim.Result) float64 {
	size, _ := sim.ParseCacheSize(r.Cache, r.Capacity) // The simulator wrote it.
	return size.Percent
}

// CacheAxis is in shares if all sizes were given as shares.
func CacheAxis(results []sim.Result) Axis {
	unit := results[0].Capacity
	if !slices.ContainsFunc(results, func(r sim.Result) bool { return CachePercent(r) == 0 }) {
		return Axis{fmt.Sprintf("cache of each edge, %% of all %s", unit), true, CachePercent}
	}
	if unit == sim.Bytes {
		return Axis{"cache of each edge, MiB", true, func(r sim.Result) float64 { return float64(r.CacheSize) / (1 << 20) }}
	}
	return Axis{"cache of each edge, objects", true, func(r sim.Result) float64 { return float64(r.CacheSize) }}
}

// Charts draws each measure: as lines, or as bars if there is only one x.
func Charts(results []sim.Result, name func(sim.Result) string, x Axis) []report.Chart {
	names, groups := groupBy(results, name)
	lines := slices.ContainsFunc(results, func(r sim.Result) bool { return x.Value(r) != x.Value(results[0]) })
	var all []report.Chart
	for _, m := range measures {
		chart := report.Chart{Title: m.title, XLabel: m.axis}
		if lines {
			chart = report.Chart{Title: m.title, XLabel: x.Label, YLabel: m.axis, LogX: x.Log, ZeroY: true}
		}
		for _, n := range names {
			if !lines {
				chart.Bars = append(chart.Bars, report.Bar{Name: n, Value: m.value(groups[n][0])})
				continue
			}
			series := report.Series{Name: n}
			for _, r := range groups[n] {
				series.Points = append(series.Points, report.Point{X: x.Value(r), Y: m.value(r)})
			}
			slices.SortFunc(series.Points, func(a, b report.Point) int { return cmp.Compare(a.X, b.X) })
			chart.Series = append(chart.Series, series)
		}
		all = append(all, chart)
	}
	return all
}
