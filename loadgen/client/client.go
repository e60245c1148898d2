// Package client replays page views against live edges: a page's document
// first, then its objects in parallel. It verifies every body against what
// package origin serves, and takes its figures from the Cache-Status of the
// responses.
package client

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

// Run replays views of a set until the options' limit is reached or ctx ends,
// and returns what it saw. Views that ctx cut short are left out. A failed
// request is part of the result; an error means that the run could not start.
func Run(ctx context.Context, set *pageset.Set, options Options) (Result, error) {
	if err := options.Validate(); err != nil {
		return Result{}, err
	}
	if len(set.Pages) == 0 {
		return Result{}, errors.New("the page set is empty")
	}
	options = options.withDefaults()
	fleet, err := openFleet(ctx, options)
	if err != nil {
		return Result{}, err
	}
	defer fleet.close()

	run := &run{options: options, set: set, fleet: fleet, results: newRecorder(options, fleet.edgeIDs())}
	watching, stopWatching := context.WithCancel(ctx)
	var watchers sync.WaitGroup
	watchers.Go(func() { fleet.follow(watching) })
	if options.Interval > 0 && options.OnInterval != nil {
		watchers.Go(func() { run.reportIntervals(watching) })
	}
	run.replay(ctx)
	result := run.results.total()
	stopWatching()
	watchers.Wait()
	return result, nil
}

type run struct {
	options Options
	set     *pageset.Set
	fleet   *fleet
	results *recorder
}

// replay starts the views in the order of the draw and waits for them.
func (r *run) replay(ctx context.Context) {
	starting := ctx
	if r.options.Duration > 0 {
		var stop context.CancelFunc
		starting, stop = context.WithTimeout(ctx, r.options.Duration)
		defer stop()
	}
	var views sync.WaitGroup
	defer views.Wait()
	slots := make(chan struct{}, r.options.Concurrency)
	zipf := pageset.NewZipf(len(r.set.Pages), r.options.Theta, r.options.Seed)
	balancer := rand.New(rand.NewPCG(r.options.Seed, uint64(r.options.First)))
	for range r.options.First {
		zipf.Next()
	}
	began := time.Now()
	for n := 0; r.options.Views == 0 || n < r.options.Views; n++ {
		var due time.Time
		if r.options.Rate > 0 {
			after := float64(n) / r.options.Rate
			if r.options.Duration > 0 && after >= r.options.Duration.Seconds() {
				<-starting.Done()
				return
			}
			due = began.Add(time.Duration(min(after, math.MaxInt32) * float64(time.Second)))
			sleep(starting, time.Until(due))
		}
		select {
		case slots <- struct{}{}:
		case <-starting.Done():
		}
		if starting.Err() != nil {
			return
		}
		if due.IsZero() {
			due = time.Now()
		}
		page, turn := &r.set.Pages[zipf.Next()], n
		if r.options.Mode == Random {
			turn = int(balancer.Int32())
		}
		views.Go(func() {
			defer func() { <-slots }()
			r.play(ctx, page, turn, due)
		})
	}
}

func (r *run) play(ctx context.Context, page *pageset.Page, turn int, due time.Time) {
	limited, cancel := context.WithTimeout(ctx, r.options.Timeout)
	defer cancel()
	outcomes := r.view(limited, page, turn)
	if ctx.Err() != nil {
		return
	}
	r.results.add(outcomes, time.Since(due))
	if r.options.OnView != nil {
		r.options.OnView()
	}
	if (r.options.Views == 0 || r.options.Duration > 0) && outcomes[0].err != nil {
		sleep(ctx, failurePause)
	}
}

// failurePause keeps a timed or endless run from spinning while every target is down.
const failurePause = 20 * time.Millisecond

func (r *run) reportIntervals(ctx context.Context) {
	ticker := time.NewTicker(r.options.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			r.options.OnInterval(r.results.nextInterval())
		case <-ctx.Done():
			if last := r.results.nextInterval(); last.Views > 0 {
				r.options.OnInterval(last)
			}
			return
		}
	}
}

// sleep reports whether d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
