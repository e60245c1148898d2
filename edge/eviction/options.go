package eviction

import "fmt"

// Options are the settings of a policy. Each policy reads those it knows, and
// a zero field means its default.
type Options struct {
	// Capacity is in the unit of Access.Size.
	Capacity int64

	// RequestBytes is what a request to the origin costs besides its body, for
	// pair-lfu with a capacity in bytes. With 0 it saves the most bytes; with
	// more, it favours small objects and saves more requests.
	RequestBytes int64
	// HopPrice is what a hop costs, as a share of a miss. With 0, pair-lfu wants
	// no spare copies.
	HopPrice float64

	// GTSFDWeights weigh size, request count and fetch time per byte in gtsfd,
	// equally by default. GTSFDAgeing lets it forget old popularity.
	GTSFDWeights [3]float64
	GTSFDAgeing  bool
	// GenerationSplit is the old generation's share in gp2, gp2a and sgr2, by
	// default 0.5. GenerationHistory is how many victims gp2a remembers for each
	// object held, by default 1.
	GenerationSplit, GenerationHistory float64
}

const (
	maxWeight = 1e6
	// maxHistory keeps the remembered keys small beside the objects.
	maxHistory = 16
	// maxRequestBytes keeps pair-lfu's worths within a float32.
	maxRequestBytes = 1 << 30
)

// validate is written so that NaN fails.
func (o Options) validate() error {
	for _, weight := range o.GTSFDWeights {
		if !(weight >= 0 && weight <= maxWeight) {
			return fmt.Errorf("gtsfd weight %v is not between 0 and %.0f", weight, maxWeight)
		}
	}
	switch {
	case o.Capacity < 0:
		return fmt.Errorf("cache capacity %d is negative", o.Capacity)
	case o.RequestBytes < 0 || o.RequestBytes > maxRequestBytes:
		return fmt.Errorf("a request's cost of %d bytes is not between 0 and 1 GiB", o.RequestBytes)
	case !(o.HopPrice >= 0 && o.HopPrice <= 1):
		return fmt.Errorf("hop price %v is not between 0 and 1", o.HopPrice)
	case !(o.GenerationSplit >= 0 && o.GenerationSplit <= 1):
		return fmt.Errorf("generation split %v is not between 0 and 1", o.GenerationSplit)
	case !(o.GenerationHistory >= 0 && o.GenerationHistory <= maxHistory):
		return fmt.Errorf("generation history %v is not between 0 and %d", o.GenerationHistory, maxHistory)
	}
	return nil
}
