// Memory measures the peak resident memory of covey serve under loads that are far larger than its limit, each
// in a new process, and fails if that passes one and a half times the limit.
//
//	go run ./bench/memory
//	go run ./bench/memory -loads urls -urls 100000
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/report"
)

const allowedRatio = 1.5

type bench struct {
	covey, origin  string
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
	flag.StringVar(&b.covey, "covey", "", "covey binary (default: built from this tree)")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx, chosen)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "memory:", err)
		os.Exit(1)
	}
}

func (b *bench) run(ctx context.Context, chosen *regexp.Regexp) error {
	if b.covey == "" {
		dir, err := os.MkdirTemp("", "covey-memory-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		b.covey = filepath.Join(dir, "covey")
		if output, err := exec.CommandContext(ctx, "go", "build", "-o", b.covey, "github.com/covey-cdn/covey/cmd/covey").CombinedOutput(); err != nil {
			return fmt.Errorf("building covey: %w\n%s", err, output)
		}
	}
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
	cmd := exec.CommandContext(ctx, b.covey, "serve", "--origin", b.origin, "--memory", b.memory.String(),
		"--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json")
	log, err := cmd.StderrPipe()
	if err != nil {
		return 0, err
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	addr, err := awaitStart(log)
	if err == nil {
		go io.Copy(os.Stderr, log) //nolint:errcheck // it ends with the edge
		err = l.run(ctx, "http://"+addr)
	}
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
	peak = cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss
	if runtime.GOOS != "darwin" {
		peak <<= 10
	}
	return peak, err
}

// awaitStart reads the edge's log until that names its address.
func awaitStart(log io.Reader) (string, error) {
	var last string
	for lines := bufio.NewScanner(log); lines.Scan(); last = lines.Text() {
		var line struct{ Msg, Listen string }
		if json.Unmarshal(lines.Bytes(), &line) == nil && line.Msg == "started" {
			return line.Listen, nil
		}
	}
	return "", fmt.Errorf("covey did not start: %s", last)
}
