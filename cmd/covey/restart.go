package main

import (
	"context"
	"fmt"
	"log/slog"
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
	sockets inherit.Kept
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
	return &successor{program, sockets}, err
}

// trialVariable makes a server command stop once it has checked its settings.
const trialVariable = "TRIAL_OF_COVEY"

// restart drains the server and becomes the successor, unless ctx ends meanwhile.
func (s *successor) restart(ctx context.Context, server *local.Server, log *slog.Logger) error {
	defer s.sockets.Close()
	log.Info("restarting", "program", s.program)
	err := drain(context.WithoutCancel(ctx), server, log)
	if ctx.Err() != nil {
		return err
	} else if err != nil {
		log.Error("the drain failed", "error", err)
	}
	// Until the successor handles it, a SIGHUP would end the process.
	signal.Ignore(syscall.SIGHUP)
	return s.sockets.Exec(s.program)
}
