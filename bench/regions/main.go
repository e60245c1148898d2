// Command regions measures three regions of two edges, each a process of its own, with a delay between any two
// regions. The shield is us, beside the origin. All of it runs on loopback. The pages need nginx and chromium.
//
//	go run ./bench/regions
//	go run ./bench/regions -run purge,race
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/report"
)

type settings struct {
	covey                launch.Binary
	roundTrip, clientRTT time.Duration
	purges, races        int
	requests, loads      int
}

var experiments = map[string]func(context.Context, *world) (report.Table, error){
	"purge": timePurges, "race": racePurges, "origin": countOriginRequests, "pages": loadPages,
}

func main() {
	var s settings
	s.covey.AddFlag()
	names := flag.String("run", "purge,race,origin,pages", "experiments to run")
	flag.DurationVar(&s.roundTrip, "rtt", 80*time.Millisecond, "round trip between any two regions")
	flag.DurationVar(&s.clientRTT, "client-rtt", 20*time.Millisecond, "round trip between the browser and its region")
	flag.IntVar(&s.purges, "purges", 150, "purges to time")
	flag.IntVar(&s.races, "races", 10000, "purges to race with fetches")
	flag.IntVar(&s.requests, "requests", 12000, "requests for each count of the origin's, at 1,000 a second")
	flag.IntVar(&s.loads, "loads", 25, "page loads for each system and kind of page")
	flag.Parse()
	s.covey.Main("regions", func(ctx context.Context, dir string) error {
		chosen := strings.Split(*names, ",")
		if i := slices.IndexFunc(chosen, func(name string) bool { return experiments[name] == nil }); i >= 0 {
			return fmt.Errorf("-run: %q is not one of purge, race, origin and pages", chosen[i])
		}
		if min(s.purges, s.races, s.requests, s.loads) < 1 {
			return errors.New("-purges, -races, -requests and -loads must be at least 1")
		}
		w := &world{settings: s, dir: dir}
		defer w.stop()
		if err := w.start(ctx); err != nil {
			return err
		}
		for _, name := range chosen {
			table, err := experiments[name](ctx, w)
			if len(table.Rows) > 0 {
				_ = table.WriteText(os.Stdout)
				fmt.Println()
			}
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		return nil
	})
}
