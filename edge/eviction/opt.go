package eviction

import "math"

// newOPT is Belady's rule: it gives up the object, the new one included, whose
// next request is furthest off. No policy has more hits when all sizes are
// equal. When they differ it is a yardstick, not a bound.
func newOPT(o Options) Policy {
	c := newRanked(o, func(e *rankedEntry) float64 {
		if e.nextUse == 0 {
			return math.Inf(-1)
		}
		return -float64(e.nextUse)
	})
	c.refuses = true
	return c
}
