package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/bench/internal/stats"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/run/admin"
)

// timePurges sends one purge at a time, to each edge's admin port in turn.
func timePurges(ctx context.Context, w *world) (report.Table, error) {
	table := report.Table{Title: "Until all edges have acknowledged a purge, in ms", Header: []string{"purges", "round trip", "p50", "p99"}}
	var took []float64
	for i := range w.purges {
		began := time.Now()
		if err := w.edges[i%len(w.edges)].purge(ctx, admin.Purge{Tags: []string{fmt.Sprint("timed", i)}}); err != nil {
			return table, err
		}
		took = append(took, time.Since(began).Seconds()*1000)
	}
	table.Rows = [][]string{{
		fmt.Sprint(w.purges), fmt.Sprint(w.roundTrip.Milliseconds()), stats.Milliseconds(stats.Quantile(took, 0.5)), stats.Milliseconds(stats.Quantile(took, 0.99)),
	}}
	return table, nil
}

const racingObjects, readersPerEdge = 40, 8

// A race has objects whose bodies are numbers that only go up. Each is changed and purged over and over, while every
// edge is asked for them.
type race struct {
	*world
	// current is the origin's version, and purged the one whose purge all have acknowledged.
	current, purged [racingObjects]atomic.Int64
	reads, old      atomic.Int64
	// fetches counts the responses that say what the shield did.
	fetches, bypassed atomic.Int64
}

func racePath(i int) string { return fmt.Sprintf("/race/%d/item", i) }

func (r *race) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	i, _ := strconv.Atoi(req.PathValue("i"))
	w.Header().Set("Cache-Control", "max-age=3600")
	w.Header().Set("Surrogate-Key", fmt.Sprint("tag", i))
	fmt.Fprint(w, r.current[i].Load())
}

func (r *race) check(ctx context.Context, e edge, i int) error {
	least := r.purged[i].Load()
	got, err := r.getOK(ctx, "http://"+e.http, shielded, racePath(i), nil)
	if err != nil {
		return err
	}
	version, err := strconv.ParseInt(got.body, 10, 64)
	if r.reads.Add(1); version < least {
		r.old.Add(1)
	}
	if _, outcome, asked := strings.Cut(got.cacheStatus, "; shield="); asked {
		if r.fetches.Add(1); !strings.HasPrefix(outcome, "hit") && !strings.HasPrefix(outcome, "miss") {
			r.bypassed.Add(1)
		}
	}
	return err
}

// purgeOfAnyKind covers one object. Those that cover all are rare, since they would hide the faults of the others.
func purgeOfAnyKind(random *rand.Rand, i int) admin.Purge {
	url := "http://" + shielded + racePath(i)
	kinds := []admin.Purge{{URLs: []string{url}}, {Prefixes: []string{strings.TrimSuffix(url, "item")}}, {Tags: []string{fmt.Sprint("tag", i)}}}
	if random.IntN(200) == 0 {
		kinds = []admin.Purge{{Sites: []string{shielded}}, {All: true}}
	}
	p := kinds[random.IntN(len(kinds))]
	p.Soft, p.Refresh = random.IntN(5) == 0, random.IntN(10) == 0
	return p
}

func (r *race) keepPurging(ctx context.Context, i, purges int) error {
	random := rand.New(rand.NewPCG(1, uint64(i)))
	for range purges {
		version := r.current[i].Add(1)
		if err := r.edges[random.IntN(len(r.edges))].purge(ctx, purgeOfAnyKind(random, i)); err != nil {
			return err
		}
		r.purged[i].Store(version)
		// An old body must be seen before the next purge of its object removes it.
		var checks errgroup.Group
		for _, e := range r.edges {
			checks.Go(func() error { return r.check(ctx, e, i) })
		}
		if err := checks.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func racePurges(ctx context.Context, w *world) (report.Table, error) {
	r, each := &race{world: w}, (w.races+racingObjects-1)/racingObjects
	w.site.Handle("/race/{i}/item", r)
	var readers, purgers errgroup.Group
	var done atomic.Bool
	for n := range readersPerEdge * len(w.edges) {
		readers.Go(func() (err error) {
			for ; err == nil && !done.Load(); time.Sleep(20 * time.Millisecond) {
				err = r.check(ctx, w.edges[n%len(w.edges)], rand.IntN(racingObjects))
			}
			return err
		})
	}
	for i := range racingObjects {
		purgers.Go(func() error { return r.keepPurging(ctx, i, each) })
	}
	err := purgers.Wait()
	done.Store(true)
	table := report.Table{
		Title: "Purges racing with fetches", Header: []string{"purges", "reads", "fetches for the shield", "of which bypassed it", "old bodies"},
	}
	if err = errors.Join(err, readers.Wait()); err != nil {
		return table, err
	}
	table.Rows = [][]string{{fmt.Sprint(each * racingObjects), fmt.Sprint(r.reads.Load()), fmt.Sprint(r.fetches.Load()), fmt.Sprint(r.bypassed.Load()), fmt.Sprint(r.old.Load())}}
	if r.old.Load() > 0 {
		err = errors.New("old bodies were served after their purge was acknowledged")
	}
	return table, err
}
