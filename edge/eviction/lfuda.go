package eviction

// newLFUDA evicts the object with the fewest requests, with dynamic ageing.
func newLFUDA(o Options) Policy {
	c := newRanked(o, func(e *rankedEntry) float64 { return float64(e.count) })
	c.ages = true
	return c
}
