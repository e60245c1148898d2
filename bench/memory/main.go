// Command memory measures the peak resident memory of covey serve under loads that are far larger than its limit, each
// in a new process, and fails if that passes one and a half times the limit.
//
//	go run ./bench/memory
//	go run ./bench/memory -loads urls -urls 100000
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http/httptest"
	"os"
	"regexp"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/report"
)

const allowedRatio = 1.5

type bench struct {
	covey          launch.Binary
	origin         string
	memory, object config.Size
	urls           int
}

func main() {
	b := &bench{memory: 256 * config.MiB, object: 2 * config.GiB}
	chosen := regexp.MustCompile("")
	flag.TextVar(chosen, "loads", chosen, "run the loads that match this regular expression")
	flag.Var(&b.memory, "memory", "the edge's memory limit")
	flag.Var(&b.object, "object", "size of the large object")
	flag.IntVar(&b.urls, "urls", 1_000_000, "number of distinct URLs")
	b.covey.AddFlag()
	flag.Parse()

	b.covey.Main("memory", func(ctx context.Context, _ string) error { return b.run(ctx, chosen) })
}

func (b *bench) run(ctx context.Context, chosen *regexp.Regexp) error {
	origin := httptest.NewServer(originHandler())
	defer origin.Close()
	b.origin = origin.URL

	table := report.Table{Title: "--memory " + b.memory.String(), Header: []string{"load", "seconds", "peak RSS MiB", "ratio"}}
	var failures error
	for _, l := range b.loads() {
		if !chosen.MatchString(l.name) {
			continue
		}
		fmt.Fprintln(os.Stderr, l.name)
		began := time.Now()
		peak, err := b.measure(ctx, l)
		ratio := float64(peak) / float64(b.memory)
		if err == nil && ratio > allowedRatio {
			err = fmt.Errorf("resident memory reached %.2f times the limit", ratio)
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", l.name, err))
		}
		table.Rows = append(table.Rows, []string{l.name, fmt.Sprintf("%.0f", time.Since(began).Seconds()), fmt.Sprint(peak >> 20), fmt.Sprintf("%.2f", ratio)})
	}
	return errors.Join(table.WriteText(os.Stdout), failures)
}

// measure runs a load against a new edge, and returns its peak resident bytes as the kernel counted them.
func (b *bench) measure(ctx context.Context, l load) (peak int64, err error) {
	edge, err := b.covey.Serve(ctx, "--origin", b.origin, "--memory", b.memory.String())
	if err != nil {
		return 0, err
	}
	err = l.run(ctx, "http://"+edge.Listen)
	return edge.Kill(), err
}
