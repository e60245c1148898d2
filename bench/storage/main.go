// Command storage measures the store of a real covey process, against a
// synthetic origin on loopback. "crash" kills it again and again under writes.
// "million" passes a million URLs through it, and restarts it.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"

	"github.com/covey-cdn/covey/bench/internal/launch"
)

func main() {
	var covey launch.Binary
	covey.AddFlag()
	rounds := flag.Int("rounds", 50, "kills, for crash")
	urls := flag.Int("urls", 1_000_000, "distinct URLs, for million")
	disk := flag.String("disk", "10GiB", "size of the disk tier; 0 turns it off")
	flag.Parse()
	runs := map[string]func(context.Context, *bench) error{
		"crash":   func(ctx context.Context, b *bench) error { return b.crash(ctx, *rounds) },
		"million": func(ctx context.Context, b *bench) error { return b.million(ctx, *urls) },
	}
	if flag.NArg() != 1 || runs[flag.Arg(0)] == nil {
		fmt.Fprintln(os.Stderr, "usage: storage [flags] crash|million")
		os.Exit(2)
	}
	covey.Main("storage", func(ctx context.Context, dir string) error {
		b := newBench(covey, *disk, dir)
		defer b.close()
		return runs[flag.Arg(0)](ctx, b)
	})
}
