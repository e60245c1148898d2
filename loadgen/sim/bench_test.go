package sim

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/placement"
)

// generatedTrace has 2.5 views for each generated page, so that the work grows
// with the set, and at least 20,000.
func generatedTrace(b *testing.B, pages int) *Trace {
	b.Helper()
	set, err := pageset.Generate(pageset.Recipe{Categories: 16, Sites: pages / 16, Seed: 1})
	if err != nil {
		b.Fatal(err)
	}
	return Draw(set, max(pages*5/2, 20_000), 0.8, 1)
}

func BenchmarkSimulate(b *testing.B) {
	for _, size := range []struct{ pages, edges int }{{800, 8}, {8000, 8}, {8000, 64}, {80_000, 8}} {
		b.Run(fmt.Sprintf("pages=%d/edges=%d", size.pages, size.edges), func(b *testing.B) {
			trace := generatedTrace(b, size.pages)
			config := Config{Edges: size.edges, Cache: CacheSize{Percent: 40 / float64(size.edges)}}
			var requests int64
			for b.Loop() {
				requests += run(b, trace, config).Requests
			}
			b.ReportMetric(float64(requests)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}

// BenchmarkPlace decides single requests, as for browsers, in a warm cluster.
func BenchmarkPlace(b *testing.B) {
	trace := generatedTrace(b, 8000)
	for _, edges := range []int{8, 64} {
		b.Run(fmt.Sprintf("edges=%d", edges), func(b *testing.B) {
			c := replayed(b, trace, Config{Edges: edges, Cache: CacheSize{Percent: 40 / float64(edges)}}, trace.views/2)
			decisions := 0
			for i := 0; b.Loop(); i++ {
				s := trace.steps[(c.ended+i)%trace.views]
				for _, id := range s.ids {
					c.placer.Place(placement.Request{Object: id, Page: s.page, Asker: c.edges[i%edges].id})
					c.placer.Link(s.page, id)
				}
				c.placer.View(s.page, 1)
				c.placer.Orders()
				decisions += len(s.ids)
			}
			b.ReportMetric(float64(decisions)/b.Elapsed().Seconds(), "decisions/s")
		})
	}
}

// BenchmarkPlacerMemory weighs the placer of a warm cluster that was also given
// every page.
func BenchmarkPlacerMemory(b *testing.B) {
	for _, pages := range []int{8000, 80_000} {
		b.Run(fmt.Sprintf("pages=%d", pages), func(b *testing.B) {
			trace := generatedTrace(b, pages)
			for b.Loop() {
				before := liveHeap()
				placer := replayed(b, trace, Config{Edges: 8, Cache: fivePercent}, trace.views/5).placer
				for _, page := range trace.listed {
					placer.Link(page.page, page.ids...)
				}
				bytes := float64(liveHeap() - before)
				b.ReportMetric(bytes/float64(placer.Stats().Objects), "B/object")
				b.ReportMetric(bytes/(1<<20), "MiB")
			}
		})
	}
}

func liveHeap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}
