package admin

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// table aligns rows for a terminal. A blank row starts new columns.
type table struct{ *tabwriter.Writer }

func newTable(w io.Writer) table { return table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

// row quotes any cell that could move the cursor: names and tags come from
// clients and origins.
func (t table) row(cells ...string) {
	for i, cell := range cells {
		if !utf8.ValidString(cell) || strings.ContainsFunc(cell, func(r rune) bool { return !strconv.IsPrint(r) }) {
			cells[i] = strconv.Quote(cell)
		}
	}
	fmt.Fprintln(t, strings.Join(cells, "\t"))
}

// WriteText writes s for people.
func (s Status) WriteText(w io.Writer) error {
	t := newTable(w)
	t.regions(s)
	if s.Coordinator == "" {
		t.row("Coordinator", "none reachable")
	} else {
		t.row("Coordinator", s.Coordinator)
		if len(s.Standbys) > 0 {
			t.row("Standby", strings.Join(s.Standbys, ", "))
		}
		t.row("Placement", fmt.Sprintf("%s, %.2f edges per page, %s and %s known",
			s.Placement, s.EdgesPerPage, counted(s.Pages, "page"), counted(s.Objects, "object")))
		t.row("Now", fmt.Sprintf("%.0f cacheable requests/s, %s hits, %.0f/s to origins",
			s.Recent.RequestsPerSecond, s.Recent.hits(), s.Recent.OriginRequestsPerSecond))
		t.row("In all", fmt.Sprintf("%s, %s hits, %s",
			counted(s.Total.Requests, "cacheable request"), percent(float64(s.Total.Hits), float64(s.Total.Requests)), counted(s.PurgeSequence, "purge")))
		t.row("Edges", fmt.Sprintf("%d, %d wanted", len(s.Edges), s.WantedEdges))
	}
	if c := s.Clients; c != nil {
		t.row("Clients", fmt.Sprintf("%.0f requests/s, %s 5xx; in all %s, %s 5xx", c.RequestsPerSecond,
			percent(c.ErrorsPerSecond, c.RequestsPerSecond), counted(c.Requests, "request"), percent(float64(c.Errors), float64(c.Requests))))
	}
	t.origins(s.Origins)
	for _, d := range s.Differences {
		t.row("Settings", d.Node+" differs in "+joined(d.Settings))
	}
	t.row()
	t.row("EDGE", "STATE", "GOSSIP", "REQUESTS/S", "HITS", "FILL", "ENTRIES", "PURGES", "UP", "CLIENTS/S", "5XX")
	for _, e := range s.Edges {
		clients, failed := "-", "-"
		if c := e.Clients; c != nil {
			clients, failed = fmt.Sprintf("%.0f", c.RequestsPerSecond), percent(c.ErrorsPerSecond, c.RequestsPerSecond)
		}
		t.row(e.ID, e.State, e.Gossip, fmt.Sprintf("%.0f", e.Recent.RequestsPerSecond), e.Recent.hits(),
			e.fill(), humanize.Comma(e.Entries), fmt.Sprint(e.PurgeSequence), span(e.UptimeSeconds), clients, failed)
	}
	t.disks(s.Edges)
	t.pages(s.TopPages)
	return t.Flush()
}

// origins names only those in trouble, since there may be thousands.
func (t table) origins(all []Origin) {
	down := slices.DeleteFunc(slices.Clone(all), func(o Origin) bool { return len(o.DownOn) == 0 })
	if len(all) > 0 {
		t.row("Origins", fmt.Sprintf("%d of %d up", len(all)-len(down), len(all)))
	}
	for _, o := range down {
		t.row("Origin down", o.URL+", as seen by "+joined(o.DownOn))
	}
}

// reports is false for an edge that has no link to a coordinator.
func (e Edge) reports() bool { return e.State != "unlinked" && e.State != "absent" }

func (e Edge) fill() string {
	switch {
	case !e.reports():
		return "-"
	case e.CapacityObjects > 0:
		return humanize.Comma(e.UsedObjects) + " of " + counted(uint64(e.CapacityObjects), "object")
	}
	return size(e.UsedBytes) + " of " + size(e.CapacityBytes)
}

func (t table) disks(edges []Edge) {
	edges = slices.DeleteFunc(slices.Clone(edges), func(e Edge) bool { return e.Disk == nil })
	if len(edges) > 0 {
		t.row()
		t.row("EDGE", "DISK", "ENTRIES", "HEALTH")
	}
	for _, e := range edges {
		d, health := e.Disk, "ok"
		if d.Degraded {
			health = "degraded"
		}
		if e.reports() {
			t.row(e.ID, size(d.UsedBytes)+" of "+size(d.CapacityBytes), humanize.Comma(d.Entries), health)
		} else {
			t.row(e.ID, size(d.CapacityBytes), "-", "-")
		}
	}
}

func (t table) pages(pages []Page) {
	if len(pages) == 0 {
		return
	}
	t.row()
	t.row("PAGE", "HOME", "OBJECTS", "CACHED ON")
	for _, p := range pages {
		edges := slices.SortedFunc(maps.Keys(p.Held), func(a, b string) int {
			return cmp.Or(cmp.Compare(p.Held[b], p.Held[a]), cmp.Compare(a, b))
		})
		held := convert(edges, func(edge string) string { return fmt.Sprintf("%s (%d)", edge, p.Held[edge]) })
		t.row(cmp.Or(p.Name, "#"+p.ID), cmp.Or(p.Home, "-"), fmt.Sprint(p.Objects), joined(held))
	}
}

// WriteText writes e for people.
func (e Explanation) WriteText(w io.Writer) error {
	t := newTable(w)
	t.row("Object", e.Name)
	if e.Region != "" {
		t.row("Region", e.Region)
	}
	if len(e.Copies) == 0 {
		t.row("Cached", "no")
	} else {
		t.row("Cached", "on "+joined(e.holders()))
	}
	t.row("Why", e.Reason)
	for _, line := range e.Routes {
		t.row("Route", line)
	}
	t.row("Part of", counted(uint64(e.Degree), "page"))
	if len(e.Copies) > 0 {
		t.row()
		t.row("EDGE", "STATUS", "SIZE", "AGE", "FRESHNESS", "VARIANT", "TAGS")
	}
	for _, c := range e.Copies {
		t.row(c.Edge, fmt.Sprint(c.Status), size(c.SizeBytes), span(c.AgeSeconds), c.freshness(), cmp.Or(c.Variant, "-"), joined(c.Tags))
	}
	t.regionCopies(e.Regions)
	t.pages(e.Pages)
	if len(e.Partners) > 0 {
		t.row()
		t.row("PARTNER", "SHARED PAGES", "CACHED ON")
	}
	for _, p := range e.Partners {
		t.row(p.Name, fmt.Sprint(p.SharedPages), joined(p.Edges))
	}
	return t.Flush()
}

func (e Explanation) holders() []string {
	holders := convert(e.Copies, func(c Copy) string { return c.Edge })
	slices.Sort(holders)
	return slices.Compact(holders)
}

func (c Copy) freshness() string {
	switch {
	case c.SoftPurged:
		return "stale by a soft purge"
	case c.FreshSeconds <= 0:
		return "stale for " + span(-c.FreshSeconds)
	}
	return "fresh for " + span(c.FreshSeconds)
}

// WriteText writes r for people.
func (r PurgeResult) WriteText(w io.Writer) error {
	t := newTable(w)
	if r.Durable {
		t.row("Recorded", fmt.Sprint("purge ", r.Sequence))
	} else {
		t.row("Recorded", fmt.Sprint("purge ", r.Sequence, ", in memory only (the coordinator has no data_dir)"))
	}
	if len(r.Regions) > 0 {
		t.row("Region", r.Region)
		t.regionPurges(r.Regions)
		return t.Flush()
	}
	t.row("Acknowledged", joined(r.Acknowledged))
	if len(r.Unacknowledged) > 0 {
		t.row("Not acknowledged", joined(r.Unacknowledged))
	}
	if len(r.Absent) > 0 {
		t.row("Absent", joined(r.Absent)+" (to catch up on return)")
	}
	return t.Flush()
}

func (r Rates) hits() string {
	return percent(r.HitRatio*r.RequestsPerSecond, r.RequestsPerSecond)
}

func percent(part, whole float64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*part/whole)
}

func counted(n uint64, noun string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(int(n), noun, "")
}

func joined(items []string) string { return cmp.Or(strings.Join(items, ", "), "-") }

func size(bytes int64) string {
	if bytes < 0 {
		return "-"
	}
	return humanize.IBytes(uint64(bytes))
}

func span(seconds float64) string {
	const day = 24 * 60 * 60
	if seconds >= 2*day {
		return fmt.Sprintf("%.0fd", seconds/day)
	}
	return (time.Duration(seconds) * time.Second).String()
}
