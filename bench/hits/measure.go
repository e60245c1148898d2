package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
)

// result is one server's figures in one row.
type result struct {
	row
	server    string
	cpuMicros float64 // per request
	perSecond float64
	p99       time.Duration
	resident  int64
}

// contender is a server that is warm for a row.
type contender struct {
	*server
	paths   []string
	results []result
}

// measureRow lets the servers take turns, so that drift in the machine's speed
// touches all alike. A server that fails is left out of the row.
func (b *bench) measureRow(ctx context.Context, r row) (medians []result, failures error) {
	fail := func(name string, err error) { failures = errors.Join(failures, fmt.Errorf("%s, %s: %w", r, name, err)) }
	var contenders []*contender
	for _, name := range r.servers {
		if !b.servers.MatchString(name) {
			continue
		}
		fmt.Fprintf(os.Stderr, "%s: warming %s\n", r, name)
		s, err := b.start(ctx, name, r)
		if errors.Is(err, exec.ErrNotFound) {
			fmt.Fprintf(os.Stderr, "%s: skipped: %v\n", r, err)
			continue
		} else if err != nil {
			fail(name, err)
			continue
		}
		defer s.stop()
		if paths, err := s.warm(ctx, r); err != nil {
			fail(name, err)
		} else {
			contenders = append(contenders, &contender{server: s, paths: paths})
		}
	}
	for round := range b.rounds {
		fmt.Fprintf(os.Stderr, "%s: round %d\n", r, round+1)
		contenders = slices.DeleteFunc(contenders, func(c *contender) bool {
			err := b.measure(ctx, c, r)
			if err != nil {
				fail(c.name, err)
			}
			return err != nil
		})
	}
	for _, c := range contenders {
		slices.SortFunc(c.results, func(a, b result) int { return cmp.Compare(a.cpuMicros, b.cpuMicros) })
		medians = append(medians, c.results[len(c.results)/2])
	}
	return medians, failures
}

func (r row) objects(prefix string, n int) []string {
	paths := make([]string, n)
	for i := range paths {
		paths[i] = fmt.Sprintf("/%d/%s-%06d.webp", r.size, prefix, i)
	}
	return paths
}

// awaitReady waits until the server answers and, for peer hits, until its edges know each other.
func (s *server) awaitReady(ctx context.Context, r row) error {
	client, hangUp := newClient(r.protocol)
	defer hangUp()
	attempt := 0
	return s.Await(ctx, func(ctx context.Context) error {
		attempt++
		status, _, err := s.get(ctx, client, r.objects(fmt.Sprint("probe", attempt), 1)[0])
		if err == nil && len(s.Processes) > 1 && !viaPeer(status) {
			return errors.New("no request takes a hop")
		}
		return err
	})
}

func viaPeer(cacheStatus string) bool { return strings.Contains(cacheStatus, "detail=peer") }

// warm fills the cache, and returns the paths to measure with.
func (s *server) warm(ctx context.Context, r row) (paths []string, err error) {
	switch paths = r.objects("object", 1); r.workload {
	case set, disk:
		paths = r.objects("object", setSize)
	case esi, esiBrowser:
		if paths, err = s.assembledPage(ctx, r); err != nil {
			return nil, err
		}
	case peer:
		if paths, err = s.heldByPeer(ctx, r); err != nil {
			return nil, err
		}
	}
	passes := 1
	if r.workload == set {
		passes = 2 // Traffic Server takes an object into memory when it first reads it back.
	}
	for range passes {
		if _, err := s.drive(ctx, load{row: r, paths: paths}); err != nil {
			return nil, err
		}
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(paths), func(i, j int) { paths[i], paths[j] = paths[j], paths[i] })
	if r.workload == one {
		paths = slices.Repeat(paths, setSize)
	}
	if r.workload != held {
		_, err = s.drive(ctx, load{r, paths, time.Second})
	}
	return paths, err
}

// heldByPeer finds an object that the entry edge relays. A lone server gets any.
func (s *server) heldByPeer(ctx context.Context, r row) ([]string, error) {
	client, hangUp := newClient(r.protocol)
	defer hangUp()
	for _, path := range r.objects("object", 100) {
		if status, _, err := s.get(ctx, client, path); err != nil || len(s.Processes) == 1 || viaPeer(status) {
			return []string{path}, err
		}
	}
	return nil, errors.New("no object was placed on the peer")
}

// heldTime is long enough for all connections to be made, and then held.
const heldTime = 15 * time.Second

func (b *bench) measure(ctx context.Context, c *contender, r row) error {
	l := load{r, c.paths, b.duration}
	switch r.workload {
	case miss:
		l.paths, l.duration = r.objects(fmt.Sprint("new", len(c.results)), missCount), 0
	case held:
		l.duration = heldTime
	}
	processes := c.Family()
	type sample struct {
		resident int64
		files    int
	}
	late := make(chan sample, 1)
	sampler := time.AfterFunc(cmp.Or(l.duration*9/10, time.Hour), func() { late <- sample{processes.Resident(), processes.OpenFiles()} })

	fetched, cpu, began := b.origin.requests.Load(), processes.CPU(), time.Now()
	t, err := c.drive(ctx, l)
	fetched, cpu = b.origin.requests.Load()-fetched, processes.CPU()-cpu
	took := cmp.Or(l.duration, time.Since(began))
	if sampler.Stop() {
		late <- sample{resident: processes.Resident()}
	}
	seen := <-late
	switch {
	case err != nil:
		return err
	case t.failed > 0 || len(t.latencies) == 0 || t.bodyBytes < t.succeeded*int64(r.size):
		return fmt.Errorf("%d requests failed, and %d succeeded with %d bytes", t.failed, t.succeeded, t.bodyBytes)
	case r.workload == miss && fetched < t.succeeded, r.workload != miss && fetched > t.succeeded/1000:
		return fmt.Errorf("%d of %d requests reached the origin", fetched, t.succeeded)
	case r.workload == held && seen.files < heldConnections:
		return fmt.Errorf("only %d connections were open", seen.files)
	}
	// Responses that the end of the run cut short count by their bytes.
	requests := float64(t.bodyBytes) / float64(r.size)
	slices.Sort(t.latencies)
	c.results = append(c.results, result{
		row: r, server: c.name, cpuMicros: cpu.Seconds() * 1e6 / requests, perSecond: requests / took.Seconds(),
		p99: t.latencies[len(t.latencies)*99/100], resident: seen.resident,
	})
	return nil
}

func printResults(w io.Writer, results []result) error {
	table := report.Table{Header: []string{"row", "server", "CPU µs", "ratio", "to", "requests/s", "p99 ms", "RSS MiB"}}
	for _, r := range results {
		ratio, to := "", ""
		if i := slices.IndexFunc(results, func(other result) bool { return other.String() == r.String() && other.server == r.reference() }); i >= 0 {
			ratio, to = fmt.Sprintf("%.2f", r.cpuMicros/results[i].cpuMicros), r.reference()
		}
		table.Rows = append(table.Rows, []string{
			r.String(), r.server, fmt.Sprintf("%.1f", r.cpuMicros), ratio, to,
			fmt.Sprintf("%.0f", r.perSecond), fmt.Sprintf("%.1f", r.p99.Seconds()*1e3), fmt.Sprint(r.resident >> 20),
		})
	}
	return table.WriteText(w)
}
