// Package launch starts what the benchmarks share: their own run, nginx, and covey
// processes built from this tree, alone or as a cluster.
package launch

import (
	"context"
	"flag"
	"fmt"
	"net"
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

// Main is the package's Main for a benchmark of this binary, with a folder that lasts as long as the run.
func (b *Binary) Main(name string, run func(ctx context.Context, dir string) error) {
	Main(name, func(ctx context.Context) error {
		dir, err := os.MkdirTemp("", "covey-"+name+"-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		if err := b.Build(ctx, dir); err != nil {
			return err
		}
		return run(ctx, dir)
	})
}

// FreeAddr returns a loopback address for a program that cannot tell which port it took.
func FreeAddr() (string, error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return ln.Addr().String(), ln.Close()
}
