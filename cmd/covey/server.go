package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/inherit"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/internal/version"
)

const settingsHelp = `

Every flag can also be a variable (--data-dir is COVEY_DATA_DIR) or a key in
the --config file (data_dir). Flags win over variables, and those over the
file. SIGHUP reloads sites and rules; SIGTERM and Ctrl-C drain; SIGUSR2
restarts or upgrades in place, and refuses no connection.`

// serverCommand makes cmd run a server of the role.
func serverCommand(role config.Role, cmd *cobra.Command) *cobra.Command {
	src := newSource(role)
	src.AddFlags(cmd.Flags())
	for name, choices := range src.FlagChoices() {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
	}
	sectionFlags(cmd)
	cmd.Long += settingsHelp
	cmd.GroupID = groupRun
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return runServer(cmd.Context(), src, cmd.ErrOrStderr()) }
	return cmd
}

func newSource(role config.Role) *config.Source {
	return &config.Source{Role: role, Choices: local.Choices(), Environ: os.Environ()}
}

func runServer(ctx context.Context, src *config.Source, stderr io.Writer) error {
	// Before anything slow, since an unhandled SIGHUP ends the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	restarts := make(chan os.Signal, 1)
	signal.Notify(restarts, syscall.SIGUSR2)
	defer signal.Stop(restarts)
	// A log reader that goes away must not take the server with it.
	signal.Ignore(syscall.SIGPIPE)

	if err := inherit.Adopt(); err != nil {
		return err
	}

	file := watch(src.Path()) // before it is read, so that no change is missed
	cfg, err := src.Load()
	if _, inFile := errors.AsType[*config.FileError](err); inFile {
		return err
	} else if err != nil {
		return usage(err)
	}
	if err := local.CheckAccess(src.Role, cfg); err != nil {
		return usage(err)
	}
	if cfg.WatchConfig && src.Path() == "" {
		return usage(errors.New("watch_config: there is no file to watch; give --config"))
	}
	if os.Getenv(trialVariable) != "" {
		return nil
	}
	obeyKeeper()
	log := newServerLog(cfg, stderr)
	defer log.flush()
	slog.SetDefault(log.Logger) // for libraries that use package log
	warn := func() {
		for _, warning := range src.Warnings() {
			log.Warn(warning)
		}
	}
	warn()
	if !cfg.Pprof {
		runtime.MemProfileRate = 0
	}
	local.LimitMemory(src.Role, cfg)
	server, err := local.StartServer(ctx, src.Role, cfg, log.Logger)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return nil
	} else if err != nil {
		return err
	}
	if unused := inherit.CloseUnclaimed(); len(unused) > 0 {
		log.Warn("inherited sockets match neither listen nor tls_listen", "sockets", unused)
	}
	log.LogAttrs(ctx, slog.LevelInfo, "started", append(server.Addresses(), slog.String("version", version.String()))...)

	if predecessor := inherit.Predecessor(); predecessor != nil {
		server.Succeed(predecessor)
	}

	reload := func() {
		if cfg, err := server.Reload(src.Load); err != nil {
			log.Error("reload refused; the old settings stay", "error", err)
		} else {
			log.setLevel(cfg.LogLevel)
			warn()
			log.Info("reloaded", "sites", len(cfg.Matcher().Sites()))
		}
	}
	var look <-chan time.Time
	if cfg.WatchConfig {
		look = time.Tick(watchInterval)
	}
	for {
		select {
		case <-look:
			if file.changed() {
				reload()
			}
		case <-hangups:
			reload()
		case <-restarts:
			next, err := prepareRestart(ctx, server)
			if err == nil {
				return next.restart(ctx, server, log, hangups, restarts)
			}
			log.Error("restart refused; the server runs on", "error", err)
		case <-ctx.Done():
			return drain(context.WithoutCancel(ctx), server, log.Logger)
		}
	}
}

func drain(ctx context.Context, server *local.Server, log *slog.Logger) error {
	log.Info("draining; a second signal stops at once")
	return logDrained(server.Drain(ctx), log)
}

func logDrained(err error, log *slog.Logger) error {
	if errors.Is(err, context.DeadlineExceeded) {
		// A download or WebSocket can outlast any deadline: no failure of ours.
		log.Warn("drain_timeout passed; the remaining connections were closed")
	} else if err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}
