package eviction

import "cmp"

// newGP2A is gp2 with a memory of its victims, so that a second request counts
// even when it comes too late to be a hit.
func newGP2A(o Options) Policy {
	c := newGenerational(o)
	c.history = cmp.Or(o.GenerationHistory, 1)
	return c
}
