package eviction

import "fmt"

const (
	maxWeight = 1e6
	// maxHistory keeps the remembered keys small beside the objects.
	maxHistory = 16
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
	case !(o.GenerationSplit >= 0 && o.GenerationSplit <= 1):
		return fmt.Errorf("generation split %v is not between 0 and 1", o.GenerationSplit)
	case !(o.GenerationHistory >= 0 && o.GenerationHistory <= maxHistory):
		return fmt.Errorf("generation history %v is not between 0 and %d", o.GenerationHistory, maxHistory)
	}
	return nil
}
