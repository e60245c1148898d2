// Command writes compares the CPU that a whole cluster spends on a POST to an uncached URL with that for a GET of the
// same kind of URL, and fails if it is more than 1.3 times as much.
//
//	go run ./bench/writes
//	go run ./bench/writes -edges 4 -rows 'one URL' -clients 1
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/report"
)

const (
	allowedRatio = 1.3
	// The two methods take turns, so that both meet the same moods of the machine.
	turns = 4
	// cachedFiles are on the same host, so that the edges are not simply empty.
	cachedFiles = 500
)

// A row is a kind of URL. Its function gives the target of the n-th request.
type row struct {
	name   string
	target func(n int64) string
}

var rows = []row{
	{"one URL", func(int64) string { return "/graphql" }},
	{"new queries", func(n int64) string { return "/collect?event=" + strconv.FormatInt(n, 10) }},
	{"new paths", func(n int64) string { return "/items/" + strconv.FormatInt(n, 10) + "/like" }},
}

type bench struct {
	covey                    launch.Binary
	edges, clients, requests int

	subnet launch.Subnet
	nodes  launch.Family
	client *http.Client
	sent   atomic.Int64
}

func main() {
	b, chosen := new(bench), regexp.MustCompile("")
	flag.TextVar(chosen, "rows", chosen, "run the rows that match this regular expression")
	flag.IntVar(&b.edges, "edges", 8, "number of edges")
	flag.IntVar(&b.clients, "clients", 8, "requests under way at once")
	flag.IntVar(&b.requests, "requests", 20_000, "requests of each method in a row")
	b.covey.AddFlag()
	flag.Parse()
	b.covey.Main("writes", func(ctx context.Context, dir string) error { return b.run(ctx, dir, chosen) })
}

func serveOrigin(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.Header().Set("Cache-Control", "no-store")
	if strings.HasSuffix(r.URL.Path, ".png") {
		w.Header().Set("Cache-Control", "max-age=3600")
	}
	_, _ = io.WriteString(w, `{"ok":true}`)
}

func (b *bench) run(ctx context.Context, dir string, chosen *regexp.Regexp) error {
	if b.edges < 1 || b.edges >= launch.CoordinatorNode || b.clients < 1 || b.requests < turns {
		return fmt.Errorf("-edges must be from 1 to %d, -clients at least 1 and -requests at least %d", launch.CoordinatorNode-1, turns)
	}
	origin := httptest.NewServer(http.HandlerFunc(serveOrigin))
	defer origin.Close()
	b.subnet, b.client = launch.NewSubnet(), &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: b.clients}}
	cluster := launch.Cluster{Covey: b.covey, Subnet: b.subnet, Coordinator: []string{"--data-dir", dir + "/coordinator"}}
	for i := range b.edges {
		cluster.Edges = append(cluster.Edges, []string{
			"--origin", origin.URL, "--listen", b.subnet.Addr(i, launch.HTTPPort), "--data-dir", fmt.Sprint(dir, "/edge", i),
		})
	}
	group := &launch.Group{Log: os.Stderr}
	defer group.Stop()
	if err := group.Cluster(ctx, cluster); err != nil {
		return err
	}
	b.nodes = group.Family()
	if _, err := b.send(ctx, http.MethodGet, cachedFiles, func(n int64) string { return fmt.Sprint("/", n, ".png") }); err != nil {
		return err
	}

	table := report.Table{
		Title:  fmt.Sprintf("CPU of %d edges and their coordinator for one request", b.edges),
		Header: []string{"URLs", "GET µs", "POST µs", "ratio", "ratio to a GET of one URL"},
	}
	var failures error
	for _, r := range rows {
		if !chosen.MatchString(r.name) {
			continue
		}
		cost, err := b.measure(ctx, r)
		if err != nil {
			return fmt.Errorf("%s: %w", r.name, err)
		}
		// A GET of a new URL pays for finding a holder too, so the cheapest GET is the stricter yardstick.
		if ratio := cost.post / min(cost.get, cost.plainGet); ratio > allowedRatio {
			failures = errors.Join(failures, fmt.Errorf("%s: a POST costs %.2f times a GET", r.name, ratio))
		}
		table.Rows = append(table.Rows, []string{
			r.name, fmt.Sprintf("%.0f", cost.get), fmt.Sprintf("%.0f", cost.post), fmt.Sprintf("%.2f", cost.post/cost.get), fmt.Sprintf("%.2f", cost.post/cost.plainGet),
		})
	}
	return errors.Join(table.WriteText(os.Stdout), failures)
}

// A cost is in microseconds of CPU for one request. plainGet is for the first row's URL.
type cost struct{ get, post, plainGet float64 }

// measure counts every request, also the first POSTs, by which the edges come to agree.
func (b *bench) measure(ctx context.Context, r row) (c cost, _ error) {
	count := b.requests / turns
	for range turns {
		for _, load := range []struct {
			method string
			row    row
			total  *float64
		}{{http.MethodGet, rows[0], &c.plainGet}, {http.MethodGet, r, &c.get}, {http.MethodPost, r, &c.post}} {
			cpu, err := b.send(ctx, load.method, count, load.row.target)
			if err != nil {
				return c, err
			}
			*load.total += float64(cpu.Microseconds()) / float64(count*turns)
		}
	}
	return c, nil
}

// send spreads requests evenly over the edges, and returns the CPU that the cluster used meanwhile.
func (b *bench) send(ctx context.Context, method string, count int, target func(int64) string) (time.Duration, error) {
	before, last := b.nodes.CPU(), b.sent.Load()+int64(count)
	clients, ctx := errgroup.WithContext(ctx)
	for range b.clients {
		clients.Go(func() error {
			for n := b.sent.Add(1); n <= last; n = b.sent.Add(1) {
				if err := b.request(ctx, method, "http://"+b.subnet.Addr(int(n)%b.edges, launch.HTTPPort)+target(n)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err := clients.Wait()
	return b.nodes.CPU() - before, err
}

func (b *bench) request(ctx context.Context, method, url string) error {
	var body io.Reader
	if method == http.MethodPost {
		body = strings.NewReader(`{"query":"{ me { name } }"}`)
	}
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return err
	}
	req.Host = "site.test"
	resp, err := b.client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if _, err = io.Copy(io.Discard, resp.Body); err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s", method, url, resp.Status)
	}
	return err
}
