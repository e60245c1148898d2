package pageset

import (
	"math"
	"math/rand/v2"
	"sort"
)

// Zipf draws page views: the page at index i with a probability proportional
// to 1 ÷ (i+1)^theta. The same arguments give the same views, which is what
// makes a live run comparable with a simulated one. It is not safe for
// concurrent use.
type Zipf struct {
	cumulative []float64
	random     *rand.Rand
}

// NewZipf returns a draw over pages > 0 pages. Unlike rand.Zipf it takes
// exponents of 1 and below, where web traffic lies; 0 is uniform.
func NewZipf(pages int, theta float64, seed uint64) *Zipf {
	cumulative := make([]float64, pages)
	var sum float64
	for i := range cumulative {
		sum += math.Pow(float64(i+1), -theta)
		cumulative[i] = sum
	}
	return &Zipf{cumulative, rand.New(rand.NewPCG(seed, 0x7a697066))}
}

// Next returns the index of the next page viewed.
func (z *Zipf) Next() int {
	return sort.SearchFloat64s(z.cumulative, z.random.Float64()*z.cumulative[len(z.cumulative)-1])
}
