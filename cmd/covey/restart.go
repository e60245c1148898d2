package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/inherit"
	"github.com/covey-cdn/covey/internal/run/local"
)

// A successor is the program that is to take this process over.
type successor struct {
	program string
	estate  inherit.Estate
	// line is this process's end of the estate's.
	line net.Conn
}

// prepareRestart finds what would keep a successor from starting, while there is
// still a server to run on.
func prepareRestart(ctx context.Context, server *local.Server) (*successor, error) {
	// By the name that it was started with, which an upgrade may have linked elsewhere.
	program, err := exec.LookPath(os.Args[0])
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	// The successor judges the settings, since it may know keys that this program does not.
	trial := exec.CommandContext(ctx, program, os.Args[1:]...)
	trial.Env = append(os.Environ(), trialVariable+"=1")
	if output, err := trial.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%s: %w: %s", program, err, strings.TrimSpace(string(output)))
	}
	sockets, err := inherit.Keep(server.Sockets())
	if err != nil {
		return nil, err
	}
	line, far, err := inherit.NewLine()
	if err != nil {
		sockets.Close()
		return nil, err
	}
	return &successor{program, inherit.Estate{Line: far, Sockets: sockets}, line}, nil
}

// trialVariable makes a server command stop once it has checked its settings.
const trialVariable = "TRIAL_OF_COVEY"

// ignoreUntilHandled is for a successor to inherit. Until that handles these signals, either would end it.
func ignoreUntilHandled() { signal.Ignore(syscall.SIGHUP, syscall.SIGUSR2) }

// restart gives way to the successor, unless ctx ends meanwhile. With no request left, this process becomes it.
// Otherwise it finishes them while the successor serves in another.
func (s *successor) restart(ctx context.Context, server *local.Server, log *serverLog, hangups, restarts chan os.Signal) error {
	log.Info("restarting", "program", s.program)
	log.Info("draining; a second signal stops at once")
	rest, err := server.Yield(context.WithoutCancel(ctx), s.line)
	if rest == nil {
		err = logDrained(err, log.Logger)
	}
	if err != nil && (rest != nil || ctx.Err() == nil) {
		log.Error("the drain failed", "error", err)
	}
	finish := func() error {
		defer s.line.Close()
		return logDrained(rest(), log.Logger)
	}
	switch {
	case ctx.Err() != nil:
		if s.estate.Close(); rest != nil {
			return finish()
		}
		return err
	case rest == nil:
		ignoreUntilHandled()
		log.flush()
		return s.estate.Sockets.Exec(s.program)
	case inherit.HasKeeper():
		err := s.estate.GiveToKeeper()
		s.estate.Close()
		return errors.Join(err, finish())
	}
	k := &keeper{program: s.program, log: log.Logger, hangups: hangups, restarts: restarts}
	return k.keep(ctx, s.estate, finish)
}
