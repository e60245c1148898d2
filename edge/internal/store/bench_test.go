package store

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/covey-cdn/covey/edge/eviction"
)

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func benchNames(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = nthName(i)
	}
	return names
}

func BenchmarkHit(b *testing.B) {
	for _, n := range []int{1, 100_000} {
		b.Run(fmt.Sprint("objects=", n), func(b *testing.B) {
			s, names := open(b, Config{Memory: 1024 * mib}), benchNames(n)
			fill(b, s, 0, n, 1024)
			b.ReportAllocs()
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				var room [4]*Entry
				for pb.Next() {
					if e := s.Variants(names[rand.IntN(n)], room[:0])[0]; s.Standing(e) == Good {
						s.Touch(e, 0)
					}
				}
			})
		})
	}
}

func BenchmarkPutWithEviction(b *testing.B) {
	s, names, d := open(b, Config{}), benchNames(1<<20), draft("", nthBody(0, 1024))
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		d.Name = names[i%len(names)]
		_, _ = s.Put(d, 0)
	}
}

// BenchmarkBookkeeping passes a million objects through a full store, and
// reports the heap spent beyond their keys, headers and bodies, with the
// allocator's rounding of those apart.
func BenchmarkBookkeeping(b *testing.B) {
	for _, policy := range []string{eviction.Default, "pair-lru"} {
		b.Run(policy, func(b *testing.B) {
			for b.Loop() {
				before := liveHeap()
				s, d := open(b, Config{Memory: 256 * mib, Eviction: policy}), draft("", "")
				body := make([]byte, inlineBody)
				for i := range 1_000_000 {
					d.Name, d.Body = nthName(i), body[:i%len(body)]
					_, _ = s.Put(d, uint64(i/50+1))
				}
				heap, entries := float64(liveHeap()-before), float64(s.Stats().Entries)
				var own, slack float64
				s.mem.all(func(e *Entry) bool {
					own, slack = own+float64(e.frontSize()+len(e.Body)), slack+float64(e.slack())
					return true
				})
				b.ReportMetric((heap-own-slack)/entries, "B/object")
				b.ReportMetric(slack/entries, "rounding-B/object")
				b.ReportMetric(heap/(256*mib), "heap/limit")
			}
		})
	}
}

func BenchmarkPurge(b *testing.B) {
	for _, p := range []struct {
		name  string
		purge Purge
	}{{"tag on 100000", Purge{Kind: Tag, Value: "many"}}, {"name not held", Purge{Kind: Name, Value: target}}} {
		for _, tier := range []string{"memory", "disk"} {
			b.Run(p.name+"/"+tier, func(b *testing.B) {
				cfg := Config{Memory: 256 * mib}
				if tier == "disk" {
					cfg.Dir, cfg.DiskBytes = b.TempDir(), 1024*mib
				}
				s := open(b, cfg)
				for i := 0; b.Loop(); i++ {
					if i == 0 || p.purge.Kind == Tag {
						b.StopTimer()
						fill(b, s, 0, 100_000, 64, "many")
						s.Flush()
						b.StartTimer()
					}
					purge(b, s, p.purge)
				}
			})
		}
	}
}

func BenchmarkDiskHit(b *testing.B) {
	const n = 20_000
	cfg := Config{Memory: 512 * mib, Dir: b.TempDir(), DiskBytes: 1024 * mib}
	s, names := open(b, cfg), benchNames(n)
	fill(b, s, 0, n, 16<<10)
	s.Close()
	cfg.Objects = 100
	s = open(b, cfg)
	b.ReportAllocs()
	for b.Loop() {
		if s.Load(Key{Name: names[rand.IntN(n)]}) == nil {
			b.Fatal("miss")
		}
	}
}

func BenchmarkOpenMillion(b *testing.B) {
	cfg := Config{Memory: 256 * mib, Dir: b.TempDir(), DiskBytes: 10 << 30}
	s := open(b, cfg)
	for i := 0; i < 1_000_000; i += 10_000 {
		fill(b, s, i, i+10_000, 256)
		s.disk.writeAll()
	}
	s.Close()
	for b.Loop() {
		before := liveHeap()
		s := open(b, cfg)
		if n := s.Stats().DiskEntries; n != 1_000_000 {
			b.Fatalf("%d entries", n)
		}
		b.ReportMetric(float64(liveHeap()-before-s.mem.stats.Tables+cfg.Memory/queueShare)/1e6, "B/object")
		s.Close()
	}
}
