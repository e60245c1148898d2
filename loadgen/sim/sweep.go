package sim

import (
	"context"
	"runtime"

	"golang.org/x/sync/errgroup"
)

// Job is one run of a sweep.
type Job struct {
	Trace  *Trace
	Config Config
}

// Sweep runs jobs on every core, and returns their results in the same order. If
// progress is set, it is told of views as they are done, from several goroutines.
func Sweep(ctx context.Context, jobs []Job, progress func(views int)) ([]Result, error) {
	results := make([]Result, len(jobs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, job := range jobs {
		group.Go(func() (err error) {
			if err := ctx.Err(); err != nil {
				return err
			}
			results[i], err = Run(ctx, job.Trace, job.Config, progress)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return results, nil
}
