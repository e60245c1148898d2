package store

import (
	"iter"
	"strings"
)

// MemoryByHost yields the host of each entry in memory, and what the entry takes. It holds no lock while it yields.
func (s *Store) MemoryByHost() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		var entries []*Entry
		var charges []int64
		for i := range s.shards {
			// The stripe's lock guards the charges.
			s.stripes[i/(shardCount/len(s.stripes))].locked(func() {
				entries, charges = s.shards[i].snapshot(entries[:0]), charges[:0]
				for _, e := range entries {
					charges = append(charges, e.charge)
				}
			})
			for j, e := range entries {
				if host, _, _ := strings.Cut(e.Name, "/"); !yield(host, charges[j]) {
					return
				}
			}
		}
	}
}
