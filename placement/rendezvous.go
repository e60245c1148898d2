package placement

import (
	"cmp"
	"math"
	"slices"
)

// Rendezvous returns the index of the edge that owns an ID, or -1 if there are
// no edges. Edges own shares in proportion to their capacity, whatever their
// order, and when one comes or goes only its own share changes hands. A
// draining edge is chosen only if all are draining.
func Rendezvous(id uint64, edges []Edge) int {
	best, bestScore := -1, 0.0
	for i, e := range edges {
		score := rendezvousScore(id, ID(e.ID), e.Capacity)
		if best < 0 || outranks(e.Draining, score, edges[best].Draining, bestScore) {
			best, bestScore = i, score
		}
	}
	return best
}

// RendezvousOrder returns the indexes of the edges that would own an ID, each if
// those before it were gone. Draining edges keep their place. So whichever edge
// owned the ID before a few others came is near the front.
func RendezvousOrder(id uint64, edges []Edge) []int {
	order, scores := make([]int, len(edges)), make([]float64, len(edges))
	for i, e := range edges {
		order[i], scores[i] = i, rendezvousScore(id, ID(e.ID), e.Capacity)
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(scores[b], scores[a]) })
	return order
}

func outranks(draining bool, score float64, rivalDraining bool, rivalScore float64) bool {
	if draining != rivalDraining {
		return rivalDraining
	}
	return score > rivalScore
}

func rendezvousScore(id, edgeHash uint64, capacity int64) float64 {
	uniform := (float64(mix(id^edgeHash)>>12) + 0.5) / (1 << 52)
	return float64(max(capacity, 1)) / -math.Log(uniform)
}

// mix is the SplitMix64 finaliser.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// owner is Rendezvous over the open edges.
func (c *cluster) owner(id uint64) *edge {
	var best *edge
	if c.equalCapacity {
		// The score grows with the hash, so the logarithm can be left out.
		var bestHash uint64
		for _, e := range c.open {
			if h := mix(id ^ e.hash); h >= bestHash {
				best, bestHash = e, h
			}
		}
		return best
	}
	bestScore := 0.0
	for _, e := range c.open {
		if score := rendezvousScore(id, e.hash, e.Capacity); score > bestScore {
			best, bestScore = e, score
		}
	}
	return best
}
