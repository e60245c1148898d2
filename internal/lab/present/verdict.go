package present

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/lab/sizing"
	"github.com/covey-cdn/covey/loadgen/sim"
	"github.com/covey-cdn/covey/placement"
)

// Assumptions says what the simulation of a log takes for granted.
func Assumptions(results []sim.Result) string {
	first := results[0]
	edges, cache := report.Count(first.Edges, "edge"), report.Count(int(first.CacheSize), "object")
	if first.Capacity == sim.Bytes {
		cache = byteSize(first.CacheSize)
	}
	if varies(results, edgesColumn) {
		edges = "the edges shown"
	}
	if varies(results, cacheColumn) {
		cache = "the cache shown"
	}
	flags := "--edges, --cache"
	if first.Disk != "" {
		disk := byteSize(first.DiskSize)
		if varies(results, diskColumn) {
			disk = "the size shown"
		}
		cache, flags = cache+" in memory and "+disk+" on disk", flags+", --disk"
	}
	arrival := "each request reaches the edge that holds it"
	if first.Arrival == sim.Random {
		arrival = "each page view reaches any edge"
	}
	return "Assumes that every successful GET can be cached, that nothing expires, and that caches start empty.\n" +
		fmt.Sprintf("The table is for %s with room for %s each (%s),\nwhere %s (--arrival).", edges, cache, flags, arrival)
}

// MarkCovey says, in a table with a row for each result, which rows are Covey as it comes and which its rivals.
func MarkCovey(table report.Table, results []sim.Result) report.Table {
	names := map[[2]string]string{
		{placement.Default, eviction.Default}: "<- Covey",
		{"url-hash", "lru"}:                   "sharding by URL",
		{"site-hash", "lru"}:                  "sharding by site",
		{"replicate", "lru"}:                  "replication",
	}
	table.Header = append(table.Header, "")
	for i, r := range results {
		name := names[[2]string{r.Placement, r.Eviction}]
		if r.Eviction != eviction.Default && r.Disk != "" && !r.PlainDisk {
			name = "" // No rival has Covey's disk.
		}
		table.Rows[i] = append(table.Rows[i], name)
	}
	return table
}

// Verdict says in words what the traffic needs, and what Covey would save.
func Verdict(traffic sizing.Traffic, edge sizing.Edge, need sizing.Need) string {
	var text strings.Builder
	text.WriteString("Verdict")
	if traffic.Doubt() != "" {
		text.WriteString(" (a rough one, since the log is too short)")
	}
	if need.Edges == 1 {
		fmt.Fprintf(&text, ": one edge is enough, with %s of cache.\n", byteSize(need.Memory))
	} else {
		fmt.Fprintf(&text, ": this traffic needs %s, with %s of cache each.\n", report.Count(need.Edges, "edge"), byteSize(need.Memory/int64(need.Edges)))
	}
	fmt.Fprintf(&text, "One cache of %s would serve %s of requests and %s of bytes; an unlimited one, %s and %s.\n", byteSize(need.Memory),
		report.Percent(need.Single.HitRatio), report.Percent(need.Single.ByteHitRatio), report.Percent(need.Unlimited.HitRatio), report.Percent(need.Unlimited.ByteHitRatio))
	fmt.Fprintf(&text, "The peak is %.1f requests a second. An edge is taken to carry %s and to hold %s (--edge-memory).\n",
		traffic.PeakRate, humanize.Comma(int64(edge.Rate)), byteSize(edge.Memory))
	text.WriteString("Sizes count bodies only, so set memory higher.\n")
	switch {
	case need.Edges == 1:
		text.WriteString("Use `covey serve`. A cluster would save nothing here; add an edge only to survive a failure.")
	case need.Edges > sizing.MaxEdges:
		fmt.Fprintf(&text, "That is more than the %d edges that are compared; raise --edge-memory.", sizing.MaxEdges)
	default:
		fmt.Fprintf(&text, "Behind a random balancer, Covey would send %s of requests to the origin, and %s of bytes between edges.\n",
			report.Percent(need.Covey.OriginRatio), report.Percent(need.Covey.ByteHopRatio))
		fmt.Fprintf(&text, "Against sharding by URL: %s.\nAgainst replication: %s.", saving(need.Covey, need.Sharded), saving(need.Covey, need.Replicated))
	}
	if need.OnDisk.Edges > 0 {
		text.WriteString("\n\n" + diskVerdict(edge, need))
	}
	return text.String()
}

func diskVerdict(edge sizing.Edge, need sizing.Need) string {
	d := need.OnDisk
	if d.Memory >= need.Memory {
		return "A disk would save no memory here. It would only keep the cache through a restart."
	}
	edges := int64(d.Edges)
	return fmt.Sprintf("With disks: %s with %s of memory and %s of disk, where an edge can have %s (--edge-disk).\n",
		report.Count(d.Edges, "edge"), byteSize(d.Memory/edges), byteSize(d.Disk/edges), byteSize(edge.Disk)) +
		fmt.Sprintf("As one cache, that would serve %s of requests and %s of bytes. It would read %s of requests from disk,\nand write %s of the bytes that it delivers.",
			report.Percent(d.Single.HitRatio), report.Percent(d.Single.ByteHitRatio), report.Percent(d.Single.DiskHitRatio), report.Percent(d.Single.DiskWrites))
}

func saving(covey, rival sim.Result) string {
	return fmt.Sprintf("%s, %s, %s", change(covey.OriginRatio, rival.OriginRatio, "origin requests"),
		change(covey.ByteOriginRatio, rival.ByteOriginRatio, "origin bytes"), change(covey.ByteHopRatio, rival.ByteHopRatio, "bytes between edges"))
}

func byteSize(n int64) string { return humanize.IBytes(uint64(n)) }
