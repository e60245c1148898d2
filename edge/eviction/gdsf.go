package eviction

// newGDSF is GreedyDual-Size-Frequency with every miss at the same cost: it
// evicts the object with the fewest requests per byte, with dynamic ageing.
func newGDSF(o Options) Policy {
	c := newRanked(o, func(e *rankedEntry) float64 { return float64(e.count) / float64(e.bytes) })
	c.ages = true
	return c
}
