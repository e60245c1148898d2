package gossip

import (
	"slices"

	"github.com/covey-cdn/covey/api"
)

// Capacities returns what each of these edges is weighed by: its memory and disk. While one is of a release that
// does not tell of its disk, it is memory alone for all, or the first edge to be upgraded would get all the load.
func (ms Members) Capacities() (capacities []int64, withDisks bool) {
	withDisks = !slices.ContainsFunc(ms, func(m *api.Member) bool { return m.DiskCapacity == nil })
	capacities = make([]int64, len(ms))
	for i, m := range ms {
		if capacities[i] = m.Capacity; withDisks {
			capacities[i] += m.GetDiskCapacity()
		}
	}
	return capacities, withDisks
}

// HaveDisks reports whether any of these edges tells of a disk.
func (ms Members) HaveDisks() bool {
	return slices.ContainsFunc(ms, func(m *api.Member) bool { return m.GetDiskCapacity() > 0 })
}
