// Package launch starts what the benchmarks share: their own run, nginx, and covey
// processes built from this tree, alone or as a cluster.
package launch

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
)

// Main runs a benchmark until Ctrl-C at most, and exits 1 if it fails.
func Main(name string, run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, name+":", err)
		os.Exit(1)
	}
}

// Binary is the path of the covey to measure.
type Binary string

// AddFlag lets -covey name the binary.
func (b *Binary) AddFlag() {
	flag.StringVar((*string)(b), "covey", "", "covey binary (default: built from this tree)")
}

// Build builds the binary in dir, unless one was named.
func (b *Binary) Build(ctx context.Context, dir string) error {
	if *b != "" {
		return nil
	}
	fmt.Fprintln(os.Stderr, "building covey")
	path := filepath.Join(dir, "covey")
	if output, err := exec.CommandContext(ctx, "go", "build", "-o", path, "github.com/covey-cdn/covey/cmd/covey").CombinedOutput(); err != nil {
		return fmt.Errorf("building covey: %w\n%s", err, output)
	}
	*b = Binary(path)
	return nil
}
