// Command coordinator measures what edges and their requests cost a coordinator.
// The coordinator is the real one, in a process of its own. The edges are
// synthetic: each has a real link, and a cache that holds only IDs. Times are the
// coordinator's CPU time.
//
//	go run ./bench/coordinator -edges 8,100,1000
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/lab/report"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

var (
	sizes   = flag.String("edges", "8,100,1000", "cluster sizes")
	objects = flag.Int("objects", 200_000, "objects that the cluster holds")
	rate    = flag.Int("rate", 10_000, "questions a second")
	phase   = flag.Duration("phase", 3*time.Second, "length of each measurement")
)

func main() {
	var err error
	if addr := os.Getenv(childAddress); addr != "" {
		err = runChild(addr)
	} else {
		flag.Parse()
		err = run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "coordinator:", err)
		os.Exit(1)
	}
}

func run() error {
	set, err := pageset.Generate(pageset.Recipe{Categories: 16, Sites: 100, Seed: 1})
	if err != nil {
		return err
	}
	table := report.Table{Header: []string{
		"edges", "rebuild s", "heap MiB", "reports % core", "by page µs", "singly µs", "purge ms",
	}}
	for size := range strings.SplitSeq(*sizes, ",") {
		edges, err := strconv.Atoi(size)
		if err != nil || edges < 2 {
			return fmt.Errorf("-edges: %q is not a number above 1", size)
		}
		row, err := measure(set, edges)
		if err != nil {
			return fmt.Errorf("%d edges: %w", edges, err)
		}
		fmt.Fprintln(os.Stderr, "measured", edges, "edges")
		table.Rows = append(table.Rows, row)
	}
	return table.WriteText(os.Stdout)
}

func measure(set *pageset.Set, edges int) (row []string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute+4**phase)
	defer cancel()
	child, err := startChild(ctx)
	if err != nil {
		return nil, err
	}
	f := newFleet(set, edges, *objects)
	defer func() { err = errors.Join(err, f.close(child.close)) }()
	add := func(format string, value float64) { row = append(row, fmt.Sprintf(format, value)) }
	add("%.0f", float64(edges))

	if err := f.link(ctx, child.addr, cancel); err != nil {
		return nil, err
	}
	child.ask(fmt.Sprint("await ", edges))
	add("%.1f", time.Duration(child.ask("cpu")).Seconds())
	add("%.0f", float64(child.ask("heap"))/(1<<20))

	// Edges that serve only local hits still report their load.
	reports := child.cpuOf(func() { time.Sleep(*phase) })
	add("%.1f", 100*reports.Seconds()/phase.Seconds())
	for _, singly := range []bool{false, true} {
		var asked int
		spent := child.cpuOf(func() { asked = f.browse(*rate, *phase, singly) })
		add("%.1f", float64((spent-reports).Microseconds())/float64(asked))
	}

	const purges = 10
	began := time.Now()
	spent := child.cpuOf(func() {
		for i := 0; i < purges && err == nil; i++ {
			err = f.purge(ctx)
		}
	})
	add("%.1f", (spent.Seconds()-reports.Seconds()*time.Since(began).Seconds()/phase.Seconds())*1000/purges)
	return row, err
}
