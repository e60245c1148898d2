// Command cluster runs docker-compose.yml on a private network, scales it or
// breaks it under steady load, and writes a report.
//
//	make image
//	go run ./bench/cluster scale
//
// It needs Linux, where the host reaches containers by address. Partitions also
// need root and iptables, and failover needs etcd.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

var experiments = map[string]struct {
	title string
	run   func(context.Context, *study) error
}{
	"placement":        {"Placements side by side", comparePlacements},
	"scale":            {"Scaling from 4 edges to 8 and back", scale},
	"restart":          {"Restarting 4 edges and their coordinator, one by one", restart},
	"upgrade":          {"Upgrading 4 edges and their coordinator, one by one", upgrade},
	"kill-edge":        {"Killing one of 8 edges", killEdge},
	"kill-coordinator": {"Killing the only coordinator", killCoordinator},
	"failover":         {"Killing the leader of three coordinators", failOver},
	"partition":        {"Cutting two of 4 edges off", partition},
	"large":            {"32 edges under one coordinator", large},
	"soak":             {"Edges joining, leaving and crashing", soak},
}

type options struct {
	composeFile, image, oldImage, pages, report string
	rate                                        float64
	// minute is how long the experiments' minute lasts.
	minute        time.Duration
	outage, pause time.Duration

	coordinatorFirst bool
	surge            bool
}

func main() {
	var o options
	flag.StringVar(&o.composeFile, "file", "docker-compose.yml", "the Compose file")
	flag.StringVar(&o.image, "image", "covey", "the image to run")
	flag.StringVar(&o.oldImage, "old-image", "", "the image that upgrade starts from")
	flag.StringVar(&o.pages, "pages", "", "page set (default: 320 synthetic pages, objects up to 32 KiB)")
	flag.StringVar(&o.report, "report", "", "HTML report to write (default: out/EXPERIMENT.html)")
	flag.Float64Var(&o.rate, "rate", 10, "page views a second")
	flag.DurationVar(&o.minute, "minute", time.Minute, "shortens or stretches every phase that has no flag of its own")
	flag.DurationVar(&o.outage, "outage", 5*time.Minute, "how long kill-coordinator goes without one")
	flag.DurationVar(&o.pause, "pause", 15*time.Second, "the wait after each node in restart and upgrade")
	flag.BoolVar(&o.surge, "surge", false, "in restart and upgrade, start each edge's successor before stopping it, as the Kubernetes manifests do")
	flag.BoolVar(&o.coordinatorFirst, "coordinator-first", false, "replace the coordinator before the edges in restart and upgrade, not after")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: cluster [flags]", strings.Join(slices.Sorted(maps.Keys(experiments)), "|"))
		flag.PrintDefaults()
	}
	flag.Parse()
	if _, known := experiments[flag.Arg(0)]; !known || flag.NArg() != 1 {
		flag.Usage()
		os.Exit(2)
	}
	if o.report == "" {
		o.report = filepath.Join("out", flag.Arg(0)+".html")
	}
	launch.Main("cluster", func(ctx context.Context) error { return run(ctx, flag.Arg(0), o) })
}

// run reports what was measured even if the experiment then failed.
func run(ctx context.Context, name string, o options) error {
	set, err := loadPages(o.pages)
	if err != nil {
		return err
	}
	s, err := newStudy(o, set)
	if err != nil {
		return err
	}
	defer s.close()
	err = experiments[name].run(ctx, s)
	return errors.Join(err, s.publish(experiments[name].title))
}

func loadPages(path string) (*pageset.Set, error) {
	if path != "" {
		return pageset.Load(path, os.Stdin)
	}
	return pageset.Generate(pageset.Recipe{Categories: 16, Sites: 20, MaxSize: 32 << 10, Seed: 1})
}
