package region

import (
	"iter"
	"time"

	"github.com/covey-cdn/covey/api"
)

// Lease returns an edge's share of purge_lease. A copy can spend the other half in a shield that is cut off too.
func Lease(purgeLease time.Duration) time.Duration { return purgeLease / 2 }

// Heartbeat returns the longest time between heartbeats that keeps a Lease. Word of a region's writes takes three in
// a row: from its edges to its leader, to another region's leader, and to the edges there.
func Heartbeat(purgeLease time.Duration) time.Duration {
	return max(Lease(purgeLease)/8, time.Millisecond)
}

// Lacking yields the regions of which one node may lack purges that another has. Two logs of one region cannot be
// compared, since that would take its clock on trust.
func Lacking(own, other *api.WorldPosition) iter.Seq[string] {
	return func(yield func(string) bool) {
		for name, theirs := range other.GetRegions() {
			if at := own.GetRegions()[name]; (at.GetLog() != theirs.GetLog() || at.Before(theirs)) && !yield(name) {
				return
			}
		}
	}
}
