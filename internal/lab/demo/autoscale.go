package demo

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/loadgen/client"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// ramp is the load of each step, as a multiple of the lowest.
var ramp = []float64{1, 3, 3, 3, 5, 5, 5, 5, 3, 3, 3, 3, 1, 1, 1, 1, 1, 1}

// StepLength is how long each step of the ramp lasts.
const StepLength = 1500 * time.Millisecond

// Step is one step of a load ramp.
type Step struct {
	ElapsedSeconds    float64 `json:"elapsed_seconds"`
	RequestsPerSecond float64 `json:"requests_per_second"`
	// Edges took the step's requests, and WantedEdges is what the coordinator
	// called for at its end.
	Edges       int     `json:"edges"`
	WantedEdges int     `json:"wanted_edges"`
	HitRatio    float64 `json:"hit_ratio"`
	Errors      int64   `json:"errors"`
	FirstError  string  `json:"first_error,omitempty"`
}

// EdgeRate returns the requests a second that an edge should carry, for one edge
// to be a little more than the ramp's lowest load needs.
func EdgeRate(set *pageset.Set, options client.Options) float64 {
	const views, headroom = 1000, 1.25
	pages, requests := pageset.NewZipf(len(set.Pages), options.Theta, options.Seed), 0
	for range views {
		requests += len(set.Pages[pages.Next()].Objects)
	}
	return headroom * options.Rate * float64(requests) / views
}

// Autoscale raises the load from options.Rate to five times that and back, and
// plays the autoscaler: edges join and drain, under load, as the coordinator asks.
func (s *Stage) Autoscale(ctx context.Context, set *pageset.Set, options client.Options, onStep func(Step) error) error {
	lowest, began, wanted := options.Rate, time.Now(), len(s.Edges())
	options.Views, options.Duration = 0, StepLength
	for _, load := range ramp {
		// Like a load balancer, the client stops using an edge before it drains.
		options.Targets = s.Targets()[:min(wanted, len(s.Edges()))]
		options.Rate, options.Seed = load*lowest, options.Seed+1
		scaling := s.scaleTo(ctx, wanted)
		seen, err := client.Run(ctx, set, options)
		if scalingErr := scaling.Wait(); err == nil {
			err = scalingErr
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return err
		}
		wanted = s.Coordinator().WantedEdges()
		err = onStep(Step{
			ElapsedSeconds: time.Since(began).Round(time.Millisecond).Seconds(), RequestsPerSecond: float64(seen.Requests) / seen.DurationSeconds,
			Edges: len(options.Targets), WantedEdges: wanted, HitRatio: seen.HitRatio, Errors: seen.Errors, FirstError: seen.FirstError,
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Stage) scaleTo(ctx context.Context, wanted int) *errgroup.Group {
	changes, edges := new(errgroup.Group), s.Edges()
	for i := len(edges); i < wanted; i++ {
		changes.Go(func() error {
			_, err := s.AddEdge(ctx)
			return err
		})
	}
	for _, e := range edges[min(wanted, len(edges)):] {
		changes.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, e.Config.DrainTimeout)
			defer cancel()
			return s.DrainEdge(ctx, e)
		})
	}
	return changes
}
