package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/edge/eviction"
	"github.com/covey-cdn/covey/internal/config"
)

// evictionSettings are an edge's flags for its eviction policy, for sim.
type evictionSettings struct {
	options     eviction.Options
	weights     []float64
	requestCost string
}

func (s *evictionSettings) addTo(cmd *cobra.Command) {
	flags, defaults := cmd.Flags(), config.Default()
	flags.StringVar(&s.requestCost, "request-cost", defaults.RequestCost.String(), "pair-lfu, counting bytes, and the disk: the `size` that an origin request costs besides its own")
	flags.Float64Var(&s.options.HopPrice, "hop-cost", defaults.HopCost, "pair-lfu, with random arrival: what a hop costs as a share of a miss")
	flags.Float64SliceVar(&s.weights, "gtsfd-weights", defaults.GTSFDWeights, "gtsfd: `weights` of size, request count and fetch cost")
	flags.Lookup("gtsfd-weights").DefValue = "1,1,1"
	flags.BoolVar(&s.options.GTSFDAgeing, "gtsfd-ageing", defaults.GTSFDAgeing, "gtsfd: forget old popularity")
	flags.Float64Var(&s.options.GenerationSplit, "generation-split", defaults.GenerationSplit, "gp2, gp2a, sgr2: the old generation's share")
	flags.Float64Var(&s.options.GenerationHistory, "generation-history", defaults.GenerationHistory, "gp2a: evicted keys remembered for each entry")
}

// parse refuses zeros, which a policy would take for its defaults.
func (s *evictionSettings) parse() (eviction.Options, error) {
	options := s.options
	switch {
	case len(s.weights) != len(options.GTSFDWeights) || slices.Max(s.weights) == 0:
		return options, errors.New("--gtsfd-weights needs three weights, not all 0, such as 5,1,1")
	case options.GenerationSplit == 0 || options.GenerationHistory == 0:
		return options, errors.New("--generation-split and --generation-history must be more than 0")
	}
	var requestCost config.Size
	if err := requestCost.Set(s.requestCost); err != nil {
		return options, fmt.Errorf("--request-cost: %w", err)
	}
	options.RequestBytes = int64(requestCost)
	copy(options.GTSFDWeights[:], s.weights)
	return options, nil
}
