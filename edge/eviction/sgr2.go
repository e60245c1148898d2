package eviction

// newSGR2 is gp2 for objects of different sizes: the capacity bounds their
// bytes, but the generations are split by their number.
func newSGR2(o Options) Policy {
	c := newGenerational(o)
	c.byEntries = true
	return c
}
