package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/covey-cdn/covey/internal/inherit"
)

// A keeper is the first process, once a restart has moved the server to a child. It holds the process ID that a service
// manager or a container watches: it passes signals on, starts each later successor, and ends with the last.
type keeper struct {
	program           string
	log               *slog.Logger
	hangups, restarts chan os.Signal

	serving *inherit.Child
	// running counts the servers that have not ended: the one that serves, and those that finish their requests.
	running int
	estates chan inherit.Estate
	ends    chan ending
}

// ending is how a server has ended. The child is nil for the one in the keeper's own process.
type ending struct {
	child *inherit.Child
	err   error
}

// keep starts the first child, and calls finish for the requests that this process still has.
func (k *keeper) keep(ctx context.Context, estate inherit.Estate, finish func() error) error {
	k.running, k.estates, k.ends = 1, make(chan inherit.Estate), make(chan ending)
	go func() { k.ends <- ending{err: finish()} }()
	// Whenever nobody serves, it returns at once: what restarts the service must not wait for the downloads.
	if err := k.start(estate); err != nil {
		return err
	}
	var failure error
	for stop := ctx.Done(); k.running > 0; {
		select {
		case sig := <-k.hangups:
			k.pass(sig)
		case sig := <-k.restarts:
			k.pass(sig)
		case <-stop:
			stop = nil
			k.pass(syscall.SIGTERM)
		case estate := <-k.estates:
			if k.serving = nil; ctx.Err() != nil {
				estate.Close()
			} else if err := k.start(estate); err != nil {
				return err
			}
		case end := <-k.ends:
			k.running--
			switch serving := end.child != nil && end.child == k.serving; {
			case end.err == nil:
			case !serving:
				k.log.Error("the drain failed", "error", end.err)
			case ctx.Err() == nil:
				return fmt.Errorf("the server ended: %w", end.err)
			case !errors.Is(end.err, inherit.ErrTerminated):
				failure = fmt.Errorf("the server ended: %w", end.err)
			}
			go debug.FreeOSMemory() // This process's cache is garbage once its own server has ended.
		}
	}
	return failure
}

func (k *keeper) pass(sig os.Signal) {
	if k.serving != nil {
		_ = k.serving.Signal(sig) // If it has ended, that will be heard of.
	}
}

func (k *keeper) start(estate inherit.Estate) error {
	defer estate.Close()
	ignoreUntilHandled()
	child, err := estate.Start(k.program)
	signal.Notify(k.hangups, syscall.SIGHUP)
	signal.Notify(k.restarts, syscall.SIGUSR2)
	if err != nil {
		return err
	}
	k.log.Info("the successor serves while earlier requests finish", "pid", child.Pid)
	k.serving = child
	k.running++
	go func() {
		if estate, given := child.AwaitEstate(); given {
			k.estates <- estate
		}
		k.ends <- ending{child, child.AwaitExit()}
	}()
	return nil
}

// obeyKeeper makes a keeper's child end when the keeper does, and not at a second signal: one that is sent to the
// whole service arrives twice.
func obeyKeeper() {
	if inherit.HasKeeper() {
		signal.Notify(make(chan os.Signal, 1), os.Interrupt, syscall.SIGTERM)
		go func() {
			inherit.AwaitKeeper()
			os.Exit(exitFailure)
		}()
	}
}
