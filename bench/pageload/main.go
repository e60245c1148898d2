// Command pageload measures how long pages take to load through a Covey cluster
// and through nginx edges sharded by consistent hash, with delay on every link.
// Its cost experiment measures what a view costs each of them instead. All of it
// runs on loopback. It needs Linux, nginx, chromium and ss.
//
//	go run ./bench/pageload -pages top1k-2024.jsonl
//	go run ./bench/pageload -pages top1k-2024.jsonl -run cost -systems nginx,covey
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
	"github.com/covey-cdn/covey/loadgen/pageset"
	"github.com/covey-cdn/covey/loadgen/sim"
)

// bench is the settings of a run, and what all its experiments share.
type bench struct {
	edges                     int
	loads, views, warmViews   int
	rate, theta               float64
	seed                      uint64
	clientRTT, peerRTT        time.Duration
	originRTT, slowBy         time.Duration
	blockingScripts           int
	coalesce                  bool
	systems, states, arrivals []string
	covey                     launch.Binary

	samples    *json.Encoder
	set        *pageset.Set
	cacheBytes int64
	// memory is each edge's if its cache is on disk, and otherwise 0.
	memory      int64
	folder      string
	certificate *chromium.Certificate
}

type experiment struct {
	name string
	run  func(*bench, context.Context, *report.Table) error
}

var experiments = []experiment{
	{"cost", (*bench).measureCost},
	{"chromium", (*bench).loadInChromium},
	{"load", (*bench).replay},
	{"trips", (*bench).countTrips},
	{"slow", (*bench).slowOneEdge},
	{"learn", (*bench).compareLearning},
}

type usageError struct{ error }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "pageload:", err)
	if _, wrongUse := errors.AsType[usageError](err); wrongUse {
		os.Exit(2)
	}
	os.Exit(1)
}

func run(ctx context.Context) error {
	b := new(bench)
	var experimentNames, systemNames []string
	for _, e := range experiments {
		experimentNames = append(experimentNames, e.name)
	}
	for _, s := range systems {
		systemNames = append(systemNames, s.name)
	}
	pages := flag.String("pages", "", "page set (default: a synthetic one)")
	samples := flag.String("samples", os.DevNull, "file that gets each load in Chromium as a line of JSON")
	top := flag.Int("top", 0, "use only this many pages from the top of the set (default: all)")
	cache := flag.String("cache", "5%", "each edge's cache: a share of the set's bytes, or a size")
	flag.Func("memory", "for cost: put the cache on disk, with this `size` of memory in front (default: the cache is the memory)", func(text string) error {
		size, err := humanize.ParseBytes(text)
		b.memory = int64(size)
		return err
	})
	uncacheable := choice("uncacheable", "what the origin marks no-store", false, "recorded", "documents", "none")
	chosen := choice("run", "experiments", true, experimentNames...)
	chosenSystems := choice("systems", "clusters to compare", true, systemNames...)
	states := choice("states", "caches at the start of the chromium and load experiments", true, "cold", "warm")
	arrivals := choice("arrivals", "how views find their edge in the cost experiment", true, "random", "steered")
	b.covey.AddFlag()
	flag.IntVar(&b.edges, "edges", 8, "edges in each cluster")
	flag.IntVar(&b.loads, "loads", 200, "page loads in Chromium, for each system and state")
	flag.IntVar(&b.views, "views", 1000, "page views in the other experiments")
	flag.IntVar(&b.warmViews, "warm-views", 5000, "page views that warm a cluster")
	flag.Float64Var(&b.rate, "rate", 25, "views a second in the load experiment")
	flag.Float64Var(&b.theta, "theta", 0.8, "Zipf exponent of the pages' popularity")
	flag.Uint64Var(&b.seed, "seed", 1, "seed of the pages drawn")
	flag.DurationVar(&b.clientRTT, "client-rtt", 20*time.Millisecond, "round trip between client and edge")
	flag.DurationVar(&b.peerRTT, "peer-rtt", 2*time.Millisecond, "round trip between the nodes of a cluster")
	flag.DurationVar(&b.originRTT, "origin-rtt", 100*time.Millisecond, "round trip between edge and origin")
	flag.DurationVar(&b.slowBy, "slow-by", 200*time.Millisecond, "what the slow experiment adds to each round trip to one edge")
	flag.IntVar(&b.blockingScripts, "blocking-scripts", 3, "how many of a page's scripts block its parser; the others are async")
	flag.BoolVar(&b.coalesce, "coalesce", true, "put all hosts on the certificate, so that Chromium shares a connection among them")
	flag.Parse()
	b.systems, b.states, b.arrivals = *chosenSystems, *states, *arrivals

	size, err := sim.ParseCacheSize(*cache, sim.Bytes)
	switch {
	case err != nil:
		return usageError{err}
	case b.memory > 0 && !slices.Equal(*chosen, []string{"cost"}):
		return usageError{errors.New("memory is only for -run cost")}
	case flag.NArg() > 0:
		return usageError{fmt.Errorf("unexpected argument %q", flag.Arg(0))}
	case b.edges < 2 || b.edges > 200 || min(b.loads, b.views, b.warmViews) < 1 || !(b.rate > 0) || !(b.theta >= 0) || b.slowBy <= 0:
		return usageError{errors.New("there must be 2 to 200 edges, and counts, rate and slow-by must be positive")}
	}
	if b.set, err = loadSet(*pages, *top, (*uncacheable)[0]); err != nil {
		return err
	}
	b.cacheBytes = size.Of(b.set)
	fmt.Printf("%d pages; %d edges of %d MiB; round trips, but for cost, %v, %v and %v; uncacheable: %s\n",
		len(b.set.Pages), b.edges, b.cacheBytes>>20, b.clientRTT, b.peerRTT, b.originRTT, (*uncacheable)[0])
	file, err := os.Create(*samples)
	if err != nil {
		return err
	}
	b.samples = json.NewEncoder(file)
	return errors.Join(b.runAll(ctx, *chosen), file.Close())
}

func (b *bench) runAll(ctx context.Context, names []string) (err error) {
	// If Covey's cache is in memory, nginx's should be too.
	if b.memory == 0 {
		b.folder, _ = os.MkdirTemp("/dev/shm", "pageload-")
	}
	if b.folder == "" {
		if b.folder, err = os.MkdirTemp("", "pageload-"); err != nil {
			return err
		}
	}
	defer os.RemoveAll(b.folder)
	hosts := "*." + domain
	if !b.coalesce {
		hosts = domain
	}
	if b.certificate, err = chromium.NewCertificate(b.folder, hosts); err != nil {
		return err
	}
	for _, e := range experiments {
		if !slices.Contains(names, e.name) {
			continue
		}
		var table report.Table
		err := e.run(b, ctx, &table)
		fmt.Println()
		if err := errors.Join(err, table.WriteMarkdown(os.Stdout)); err != nil {
			return err
		}
	}
	return nil
}

// choice defines a flag that takes one of the options, by default the first, or several, by default all.
func choice(name, usage string, several bool, options ...string) *[]string {
	chosen := options
	if !several {
		chosen = options[:1]
	}
	usage = fmt.Sprintf("%s: %s (default %s)", usage, strings.Join(options, ", "), strings.Join(chosen, ","))
	flag.Func(name, usage, func(text string) error {
		chosen = strings.Split(text, ",")
		if !several && len(chosen) > 1 || slices.ContainsFunc(chosen, func(c string) bool { return !slices.Contains(options, c) }) {
			return fmt.Errorf("choose from %s", strings.Join(options, ", "))
		}
		return nil
	})
	return &chosen
}

// addRow also shows the row at once, since an experiment takes minutes.
func addRow(table *report.Table, cells ...string) {
	fmt.Fprintln(os.Stderr, strings.Join(cells, "  "))
	table.Rows = append(table.Rows, cells)
}
