// Command storage measures the store of real covey processes, against a synthetic origin on loopback. It needs Linux.
//
//   - "crash" kills a server again and again under fills and purges, and checks every body.
//   - "million" fills an edge with small objects, and measures its memory, its restart and its purges.
//   - "pages" loads pages from a disk that the kernel has not cached, in Covey and in Traffic Server.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/config"
)

// setup is what every run is given.
type setup struct {
	covey        launch.Binary
	memory, disk config.Size
	dir          string
}

func (s setup) data() string { return filepath.Join(s.dir, "data") }

func (s setup) edgeFlags(origin string) []string {
	return []string{"--origin", origin, "--data-dir", s.data(), "--disk", fmt.Sprint(int64(s.disk)), "--memory", fmt.Sprint(int64(s.memory))}
}

func main() {
	s := setup{disk: 10 * config.GiB}
	s.covey.AddFlag()
	flag.Var(&s.disk, "disk", "`size` of the disk tier")
	flag.Var(&s.memory, "memory", "`size` of memory (default 256MiB for crash, 512MiB for million, 32MiB for pages)")
	rounds := flag.Int("rounds", 50, "kills, for crash")
	urls := []int{1_000_000, 5_000_000}
	flag.Func("urls", "`numbers` of objects at which million measures (default 1000000,5000000)", func(text string) (err error) {
		urls, err = parseCounts(text)
		return err
	})
	set := flag.String("pages", "", "page set `file`, for pages (default: a synthetic one)")
	views := flag.Int("views", 300, "how many of the set's pages to load")
	servers := flag.String("servers", "covey,trafficserver", "what pages measures")
	flag.Parse()
	run, known := map[string]struct {
		memory config.Size
		do     func(context.Context) error
	}{
		"crash":   {256 * config.MiB, func(ctx context.Context) error { return crash(ctx, s, *rounds) }},
		"million": {512 * config.MiB, func(ctx context.Context) error { return million(ctx, s, urls) }},
		"pages":   {32 * config.MiB, func(ctx context.Context) error { return pages(ctx, s, *set, *views, strings.Split(*servers, ",")) }},
	}[flag.Arg(0)]
	if flag.NArg() != 1 || !known || *rounds < 1 || *views < 1 {
		fmt.Fprintln(os.Stderr, "usage: storage [flags] crash|million|pages, with -rounds and -views at least 1")
		os.Exit(2)
	}
	s.covey.Main("storage", func(ctx context.Context, dir string) error {
		s.dir, s.memory = dir, cmp.Or(s.memory, run.memory)
		return run.do(ctx)
	})
}

// parseCounts returns a list of numbers of objects, in rising order.
func parseCounts(text string) (counts []int, err error) {
	for word := range strings.SplitSeq(text, ",") {
		n, err := strconv.Atoi(word)
		if err != nil || n < shelves {
			return nil, fmt.Errorf("%q is not a number of at least %d", word, shelves)
		}
		counts = append(counts, n)
	}
	slices.Sort(counts)
	return counts, nil
}
