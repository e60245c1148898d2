package admin

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/internal/top"
)

// WriteText writes t for people.
func (t Top) WriteText(w io.Writer) error {
	out, all := newTable(w), t.Total
	out.row("Clients", fmt.Sprintf("%s requests/s, %s/s, %s errors%s; the last %.0f s on %s", t.rate(all.Requests), t.byteRate(all.Bytes),
		percent(float64(all.Errors), float64(all.Requests)), all.Latency, t.WindowSeconds, counted(uint64(t.Edges), "edge")))
	out.row("Origin", fmt.Sprintf("%s requests/s%s; spared %s of requests and %s of bytes", t.rate(all.OriginRequests), all.OriginLatency,
		spared(all.OriginRequests, all.Requests), spared(all.OriginBytes, all.Bytes)))
	for _, m := range t.Missing {
		out.row("Missing", m.String())
	}
	for _, advice := range t.Advice {
		out.row("Advice", advice)
	}
	estimates := false
	for _, table := range t.Tables {
		out.row()
		t.writeTable(out, table)
		estimates = estimates || slices.ContainsFunc(table.Rows, func(r TopRow) bool { return r.Estimate })
	}
	if estimates {
		out.row()
		out.row("~ marks a row of estimates: there were more requests or keys than an edge counts one by one.")
	}
	return out.Flush()
}

// writeTable puts the key last, where a long one moves no other column.
func (t Top) writeTable(out table, table TopTable) {
	header := []string{"ORIGIN/S", "ORIGIN TIME", "EACH", "REQUESTS/S", "HITS", "BYTES/S", "ERRORS/S"}
	switch table.By {
	case top.ByPath:
		header = append(header, "REASON")
	case top.BySite:
		header = append(header, "IN MEMORY")
	}
	out.row(append(header, strings.ToUpper(table.By))...)
	for _, r := range table.Rows {
		each := "-"
		if r.OriginRequests > 0 {
			each = brief(r.OriginSeconds / float64(r.OriginRequests))
		}
		cells := []string{
			t.rate(r.OriginRequests), percent(min(r.OriginSeconds, t.Total.OriginSeconds), t.Total.OriginSeconds), each,
			t.rate(r.Requests), percent(float64(r.Hits), float64(r.Requests)), t.byteRate(r.Bytes), t.rate(r.Errors),
		}
		if r.Estimate {
			cells[0], cells[3] = "~"+cells[0], "~"+cells[3]
		}
		switch table.By {
		case top.ByPath:
			cells = append(cells, cmp.Or(r.Reason, "-"))
		case top.BySite:
			cells = append(cells, size(r.MemoryBytes))
		}
		out.row(append(cells, cmp.Or(r.Key, "(none)"))...)
	}
}

func (t Top) perSecond(n int64) float64 { return float64(n) / max(t.WindowSeconds, 1) }

func (t Top) rate(n int64) string {
	if rate := t.perSecond(n); n > 0 && rate < 10 {
		return fmt.Sprintf("%.1f", rate)
	}
	return humanize.Comma(int64(t.perSecond(n) + 0.5))
}

func (t Top) byteRate(n int64) string { return size(int64(t.perSecond(n))) }

// spared is the share of what clients had that did not come from the origin. Refreshes and retries count against it.
func spared(origin, clients int64) string {
	return percent(float64(max(clients-origin, 0)), float64(clients))
}

// String continues a list of figures.
func (l *Latency) String() string {
	if l == nil {
		return ""
	}
	return fmt.Sprintf(", median ~%s, p99 ~%s", brief(l.P50Seconds), brief(l.P99Seconds))
}

func brief(seconds float64) string {
	switch {
	case seconds >= 1:
		return fmt.Sprintf("%.1f s", seconds)
	case seconds >= 0.01:
		return fmt.Sprintf("%.0f ms", 1000*seconds)
	}
	return fmt.Sprintf("%.2f ms", 1000*seconds)
}
