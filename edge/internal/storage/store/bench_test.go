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
// reports the heap spent beyond their keys, headers and bodies.
func BenchmarkBookkeeping(b *testing.B) {
	for _, policy := range []string{eviction.Default, "pair-lru"} {
		b.Run(policy, func(b *testing.B) {
			for b.Loop() {
				before := liveHeap()
				s, d := open(b, Config{Memory: 256 * mib, Eviction: policy}), draft("", "")
				body := make([]byte, 2<<10)
				for i := range 1_000_000 {
					d.Name, d.Body = nthName(i), body[:i%len(body)]
					_, _ = s.Put(d, uint64(i/50+1))
				}
				stats := s.Stats()
				used := float64(liveHeap() - before + s.budget.bodies.Used() + s.budget.bodies.Holes())
				b.ReportMetric(bookkeeping+(used-float64(stats.Bytes+s.budget.bodies.Holes()))/float64(stats.Entries), "B/object")
				b.ReportMetric(used/(256*mib), "used/limit")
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
					cfg.Devices = disks(1024*mib, b.TempDir())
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
	cfg := Config{Memory: 512 * mib, Devices: disks(1024*mib, b.TempDir())}
	s, names := open(b, cfg), benchNames(n)
	fill(b, s, 0, n, 16<<10)
	s.Close()
	cfg.Objects = 100
	s = open(b, cfg)
	b.ReportAllocs()
	for b.Loop() {
		if !s.hit(names[rand.IntN(n)]) {
			b.Fatal("miss")
		}
	}
}

func BenchmarkOpenMillion(b *testing.B) {
	cfg := Config{Memory: 256 * mib, Devices: disks(10<<30, b.TempDir())}
	s := open(b, cfg)
	for i := 0; i < 1_000_000; i += 10_000 {
		fill(b, s, i, i+10_000, 256)
		s.write()
	}
	s.Close()
	for b.Loop() {
		s := open(b, cfg)
		if n := s.Stats().DiskEntries; n != 1_000_000 {
			b.Fatalf("%d entries", n)
		}
		b.ReportMetric(float64(s.budget.index.Used())/1e6, "B/object")
		s.Close()
	}
}
