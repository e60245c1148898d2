package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/wait"
	"github.com/covey-cdn/covey/loadgen/client"
)

// traffic is the output of the loadgen service, cut into phases.
type traffic struct {
	// intervals is closed when the service stops.
	intervals <-chan client.Result
	seen      []client.Result
	phases    []phase
}

// A phase sums the intervals from one step of an experiment to the next.
type phase struct {
	name                      string
	views, requests, errors   int64
	hits, edgesOfViews, until float64
	worstP95                  float64
	firstError                string
}

func (p *phase) add(r client.Result) {
	p.views += r.Views
	p.requests += r.Requests
	p.errors += r.Errors
	p.hits += r.HitRatio * float64(r.Requests)
	p.edgesOfViews += r.EdgesPerPage * float64(r.Views)
	p.until = r.ElapsedSeconds
	p.worstP95 = max(p.worstP95, r.PageMSP95)
	p.firstError = cmp.Or(p.firstError, r.FirstError)
}

func (p phase) hitRatio() float64 { return p.hits / float64(p.requests) }

// target keeps the load off the other edges: a request to one that is being
// killed fails whatever the cluster does.
func (c *cluster) target(edges []*node) {
	var urls []string
	for _, edge := range edges {
		urls = append(urls, edge.url())
	}
	c.env = append(c.env, "TARGET="+strings.Join(urls, ","))
}

// startTraffic starts the steady load, and lets the cluster get used to it.
func (c *cluster) startTraffic(ctx context.Context) (steady phase, err error) {
	if _, err := c.run(ctx, "up", "--detach", "--no-build", "--no-deps", "loadgen"); err != nil {
		return steady, err
	}
	loadgen, err := c.nodes(ctx, "loadgen")
	if err != nil {
		return steady, err
	}
	following, stop := context.WithCancel(ctx)
	logs := exec.CommandContext(following, "docker", "logs", "--follow", loadgen[0].container)
	c.cleanups = append(c.cleanups, func() { stop(); _ = logs.Wait() })
	out, err := logs.StdoutPipe()
	if err != nil {
		return steady, err
	}
	if err := logs.Start(); err != nil {
		return steady, err
	}
	c.traffic = &traffic{intervals: readIntervals(out)}
	if _, err := c.phase(ctx, "settling", c.minutes(0.5), nil); err != nil {
		return steady, err
	}
	return c.phase(ctx, "steady", c.minutes(0.5), nil)
}

func readIntervals(r io.Reader) <-chan client.Result {
	const intervalsInAnHour = 720
	intervals := make(chan client.Result, intervalsInAnHour)
	go func() {
		defer close(intervals)
		for lines := json.NewDecoder(r); ; {
			var line struct {
				client.Result
				Interval bool `json:"interval"`
			}
			if lines.Decode(&line) != nil || !line.Interval {
				return
			}
			intervals <- line.Result
		}
	}()
	return intervals
}

// phase takes a step, if there is one, and lasts at least the given time from
// its start. It ends with an interval, so each request is in exactly one phase.
func (c *cluster) phase(ctx context.Context, name string, length time.Duration, step func() error) (phase, error) {
	progress(name)
	p, end := phase{name: name}, time.Now().Add(length)
	if step != nil {
		if err := step(); err != nil {
			return p, fmt.Errorf("%s: %w", name, err)
		}
	}
	// The slack keeps a phase of whole intervals from running one over.
	if err := wait.For(ctx, time.Until(end)-time.Second); err != nil {
		return p, err
	}
	t := c.traffic
	for range len(t.intervals) + 1 {
		interval, running := <-t.intervals
		if !running {
			return p, errors.New("the load generator stopped")
		}
		t.seen = append(t.seen, interval)
		p.add(interval)
	}
	t.phases = append(t.phases, p)
	return p, nil
}

// reportTraffic adds the load's charts and phases to the report, and checks
// that no request failed.
func (c *cluster) reportTraffic(title string) {
	table := report.Table{Header: []string{"phase", "until (s)", "requests", "errors", "hit ratio", "edges per page", "worst p95 (ms)"}}
	var requests, failed int64
	var firstError string
	for _, p := range c.traffic.phases {
		requests, failed, firstError = requests+p.requests, failed+p.errors, cmp.Or(firstError, p.firstError)
		table.Rows = append(table.Rows, []string{
			p.name, fmt.Sprintf("%.0f", p.until), fmt.Sprint(p.requests), fmt.Sprint(p.errors), report.Percent(p.hitRatio()),
			fmt.Sprintf("%.2f", p.edgesOfViews/float64(p.views)), fmt.Sprintf("%.0f", p.worstP95),
		})
	}
	chart := func(title, unit string, y func(client.Result) float64) report.Chart {
		line := report.Series{Name: title}
		for _, interval := range c.traffic.seen {
			line.Points = append(line.Points, report.Point{X: interval.ElapsedSeconds, Y: y(interval)})
		}
		return report.Chart{Title: title, XLabel: "seconds", YLabel: unit, ZeroY: true, Series: []report.Series{line}}
	}
	c.sections = append(c.sections, report.Section{Title: title, Tables: []report.Table{table}, Charts: []report.Chart{
		chart("Hit ratio", "% of requests", func(r client.Result) float64 { return 100 * r.HitRatio }),
		chart("Edges serving", "edges", func(r client.Result) float64 { return float64(r.Edges) }),
		chart("Page time, p95", "ms", func(r client.Result) float64 { return r.PageMSP95 }),
		chart("Failed requests", "requests", func(r client.Result) float64 { return float64(r.Errors) }),
	}})
	c.check(title+": failed requests", fmt.Sprintf("%d of %d", failed, requests), "0", failed == 0)
	if failed > 0 {
		progress("the first failure: " + firstError)
	}
}
