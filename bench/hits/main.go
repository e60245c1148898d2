// Command hits measures the CPU that Covey, nginx, Varnish and Traffic Server spend on
// a request, beside Go servers with no cache logic. Each server runs on one
// core and its client on another. It needs Linux and, from Debian, the packages
// wrk, nghttp2-client, nginx, varnish and trafficserver.
//
//	go run ./bench/hits
//	go run ./bench/hits -rows '^h2/.*/hot' -servers 'covey$|nginx'
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/testkit/chromium"
)

// bench is what all rows of a run share.
type bench struct {
	dir                  string
	covey                launch.Binary
	certificate          *chromium.Certificate
	serverCPU, clientCPU int
	duration             time.Duration
	rounds               int
	servers              *regexp.Regexp
	origin               *origin
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == bareCommand {
		log.Fatal("hits: ", serveBare(os.Args[2:]))
	}
	b := &bench{servers: regexp.MustCompile("")}
	rowPattern := regexp.MustCompile("")
	flag.TextVar(rowPattern, "rows", rowPattern, "run the rows that match this regular expression")
	flag.TextVar(b.servers, "servers", b.servers, "run the servers that match this regular expression")
	flag.DurationVar(&b.duration, "duration", 3*time.Second, "length of one measurement")
	flag.IntVar(&b.rounds, "rounds", 3, "measurements of each server in a row; the median counts")
	flag.IntVar(&b.serverCPU, "server-cpu", 0, "core of the servers")
	flag.IntVar(&b.clientCPU, "client-cpu", 1, "core of the clients and the origin")
	b.covey.AddFlag()
	list := flag.Bool("list", false, "list the rows with their servers, and run nothing")
	flag.Parse()

	chosen := slices.DeleteFunc(allRows(), func(r row) bool { return !rowPattern.MatchString(r.String()) })
	if len(chosen) == 0 || flag.NArg() > 0 || b.rounds < 1 || b.duration <= 0 || b.duration%time.Second != 0 {
		fmt.Fprintln(os.Stderr, "hits: needs a row that matches (see -list), at least one round, whole seconds, and no arguments")
		os.Exit(2)
	}
	if *list {
		for _, r := range chosen {
			fmt.Println(r, r.servers)
		}
		return
	}
	b.covey.Main("hits", func(ctx context.Context, dir string) error { return b.run(ctx, dir, chosen) })
}

func (b *bench) run(ctx context.Context, dir string, rows []row) error {
	b.dir = dir
	if err := b.prepare(); err != nil {
		return err
	}
	defer b.origin.Close()
	var results []result
	var failures error
	for _, r := range rows {
		measured, err := b.measureRow(ctx, r)
		if results = append(results, measured...); ctx.Err() != nil {
			return errors.Join(ctx.Err(), printResults(os.Stdout, results))
		}
		failures = errors.Join(failures, err)
	}
	return errors.Join(failures, printResults(os.Stdout, results))
}

func (b *bench) prepare() (err error) {
	for client, debianPackage := range map[string]string{"h2load": "nghttp2-client", "wrk": "wrk"} {
		if _, err := exec.LookPath(client); err != nil {
			return fmt.Errorf("%s is missing: install %s", client, debianPackage)
		}
	}
	// Children inherit the core, and the limit on open files if it was set explicitly.
	if err := runQuietly(exec.Command("taskset", "-a", "-p", "-c", strconv.Itoa(b.clientCPU), strconv.Itoa(os.Getpid()))); err != nil {
		return err
	}
	runtime.GOMAXPROCS(1)
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	if b.certificate, err = chromium.NewCertificate(b.dir, site); err != nil {
		return err
	}
	b.origin = startOrigin()
	return nil
}

func runQuietly(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd.Args[0], err, output)
	}
	return nil
}
