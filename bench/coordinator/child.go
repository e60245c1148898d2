package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/coordinator"
	"github.com/covey-cdn/covey/internal/config"
)

// childAddress, in the environment, makes this program the coordinator.
const childAddress = "BENCH_COORDINATOR"

const secret = "a secret for a benchmark on loopback"

// runChild answers each line of its input with a number.
func runChild(addr string) error {
	// SIGTERM is how the parent ends a run that has failed.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	folder, err := os.MkdirTemp("", "covey-coordinator")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	cfg := config.Default()
	cfg.Gossip, cfg.GRPCListen, cfg.Secret, cfg.DataDir, cfg.WarmUp = "127.0.0.1:0", addr, secret, folder, 0
	c, err := coordinator.Start(ctx, &cfg, slog.New(slog.DiscardHandler), nil)
	if err != nil {
		return err
	}
	defer c.Close()
	for in := bufio.NewScanner(os.Stdin); err == nil && in.Scan(); {
		var answer int64
		switch verb, argument, _ := strings.Cut(in.Text(), " "); verb {
		case "await":
			edges, _ := strconv.Atoi(argument)
			err = c.AwaitEdges(ctx, edges)
		case "heap":
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			answer = int64(stats.HeapAlloc + stats.StackInuse)
		case "cpu":
			var usage syscall.Rusage
			err = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
			answer = usage.Utime.Nano() + usage.Stime.Nano()
		}
		fmt.Println(answer)
	}
	return err
}

type child struct {
	addr string
	cmd  *exec.Cmd
	in   io.WriteCloser
	out  *bufio.Reader
	err  error // the first of any question
}

func startChild(ctx context.Context) (*child, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	addr, err := launch.FreeAddr()
	if err != nil {
		return nil, err
	}
	c := &child{addr: addr, cmd: exec.CommandContext(ctx, self)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), childAddress+"="+c.addr), os.Stderr
	c.cmd.Cancel = func() error { return c.cmd.Process.Signal(syscall.SIGTERM) }
	if c.in, err = c.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := c.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	c.out = bufio.NewReader(out)
	if err := c.cmd.Start(); err != nil {
		return nil, err
	}
	if c.ask("await 0"); c.err != nil {
		return nil, c.close()
	}
	return c, nil
}

func (c *child) ask(question string) (answer int64) {
	if c.err == nil {
		_, c.err = fmt.Fprintln(c.in, question)
	}
	if c.err == nil {
		_, c.err = fmt.Fscanln(c.out, &answer)
	}
	return answer
}

// cpuOf returns the user and system time that the coordinator spends during do.
func (c *child) cpuOf(do func()) time.Duration {
	before := c.ask("cpu")
	do()
	return time.Duration(c.ask("cpu") - before)
}

func (c *child) close() error { return errors.Join(c.err, c.in.Close(), c.cmd.Wait()) }
