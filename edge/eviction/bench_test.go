package eviction

import (
	"math/rand/v2"
	"testing"
	"time"
)

// BenchmarkRequest is the cost of one request, hit or miss, to a full cache of
// about 50,000 objects, which pages of 50 ask for by Zipf's law.
func BenchmarkRequest(b *testing.B) {
	const pages, perPage, views, meanSize = 10_000, 50, 40_000, 1000
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 5, pages-1)
	viewed, nextView := make([]uint64, views), make([]int64, views)
	lastView := map[uint64]int{}
	for i := range viewed {
		viewed[i] = zipf.Uint64()
		if last, seen := lastView[viewed[i]]; seen {
			nextView[last] = int64(i)
		}
		lastView[viewed[i]] = i
	}
	for _, name := range Names() {
		b.Run(name, func(b *testing.B) {
			policy, err := New(name, Options{Capacity: pages * perPage * meanSize / 10})
			if err != nil {
				b.Fatal(err)
			}
			held := make([]bool, pages*perPage)
			var victims []uint64
			var n int
			request := func() {
				view := n / perPage % views
				key := viewed[view]*perPage + uint64(n%perPage)
				a := Access{
					Key: key, Size: int64(1 + key*7919%(2*meanSize)), Cost: time.Duration(1+key%300) * time.Millisecond,
					Page: viewed[view] + 1, Now: time.Duration(n) * 100 * time.Microsecond, NextUse: nextView[view] * perPage,
				}
				if n++; held[key] {
					policy.Touch(a)
					return
				}
				held[key] = true
				victims = policy.Add(a, victims[:0])
				for _, victim := range victims {
					held[victim] = false
				}
			}
			for range views * perPage / 10 {
				request()
			}
			for b.Loop() {
				request()
			}
		})
	}
}
