package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// countOriginRequests sends one sequence of requests to one region, and then spreads it over three. Every object is
// cacheable, since the others would only bring the counts closer. One in four expires several times in a run.
func countOriginRequests(ctx context.Context, w *world) (report.Table, error) {
	const objects, interval = 3000, time.Millisecond
	var asked atomic.Int64
	body := strings.Repeat("x", 4<<10)
	w.site.HandleFunc("/traffic/{run}/{i}", func(out http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		out.Header().Set("Cache-Control", "max-age=3600")
		if i, _ := strconv.Atoi(r.PathValue("i")); i%4 == 0 {
			out.Header().Set("Cache-Control", "max-age=3")
		}
		out.Header().Set("Content-Type", "image/gif")
		out.Header().Set("Etag", `"1"`)
		http.ServeContent(out, r, "", time.Time{}, strings.NewReader(body))
	})
	table := report.Table{Title: fmt.Sprintf("Origin requests for %d of clients", w.requests), Header: []string{"served by", "origin requests", "against one region"}}
	var baseline int64
	for n, run := range []struct {
		name, host string
		edges      []edge
	}{{"one region", unshielded, w.edgesOf("us")}, {"three with a shield", shielded, w.edges}, {"three without", unshielded, w.edges}} {
		asked.Store(0)
		popular, random, began := pageset.NewZipf(objects, 0.9, 1), rand.New(rand.NewPCG(1, 1)), time.Now()
		var requests errgroup.Group
		for i := 0; i < w.requests && wait.For(ctx, time.Until(began.Add(time.Duration(i)*interval))) == nil; i++ {
			e, path := run.edges[random.IntN(len(run.edges))], fmt.Sprintf("/traffic/%d/%d", n, popular.Next())
			requests.Go(func() error {
				_, err := w.getOK(ctx, "http://"+e.http, run.host, path, nil)
				return err
			})
		}
		if err := requests.Wait(); err != nil {
			return table, err
		}
		if n == 0 {
			baseline = asked.Load()
		}
		table.Rows = append(table.Rows, []string{run.name, fmt.Sprint(asked.Load()), fmt.Sprintf("%.3f", float64(asked.Load())/float64(baseline))})
	}
	return table, ctx.Err()
}
