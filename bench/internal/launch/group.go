package launch

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"github.com/covey-cdn/covey/internal/wait"
)

// Group is the programs of one system under test, which stop together.
type Group struct {
	// Wrapper goes before every command, as taskset does.
	Wrapper []string
	// Log, if set, gets what the programs print as they print it.
	Log io.Writer

	Processes []*Process
}

// Process is a program, with whatever children it starts.
type Process struct {
	name   string
	cmd    *exec.Cmd
	output bytes.Buffer // to be read once ended is closed
	ended  chan struct{}
}

// Start adds a program. If that is not installed, the error is exec.ErrNotFound.
func (g *Group) Start(command ...string) (*Process, error) {
	p := &Process{name: command[0], ended: make(chan struct{})}
	path, err := exec.LookPath(p.name)
	if err != nil {
		// Debian puts servers where only root looks.
		if path, _ = exec.LookPath("/usr/sbin/" + p.name); path == "" {
			return nil, err
		}
	}
	command = slices.Concat(g.Wrapper, []string{path}, command[1:])
	p.cmd = exec.Command(command[0], command[1:]...)
	if p.cmd.Stdout = &p.output; g.Log != nil {
		p.cmd.Stdout = io.MultiWriter(&p.output, g.Log)
	}
	p.cmd.Stderr, p.cmd.SysProcAttr, p.cmd.WaitDelay = p.cmd.Stdout, &syscall.SysProcAttr{Setpgid: true}, time.Second
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait()
		close(p.ended)
	}()
	g.Processes = append(g.Processes, p)
	return p, nil
}

// Await polls until ready returns no error. It gives up after a minute, or when a program ends.
func (g *Group) Await(ctx context.Context, ready func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		err := ready(ctx)
		if err == nil {
			return nil
		}
		if i := slices.IndexFunc(g.Processes, (*Process).hasEnded); i >= 0 {
			return fmt.Errorf("%s ended:\n%s", g.Processes[i].name, &g.Processes[i].output)
		}
		if wait.For(ctx, 20*time.Millisecond) != nil {
			return fmt.Errorf("not ready: %w", err)
		}
	}
}

// Stop kills every program and its children. It freezes them first, so that none complains of losing another.
func (g *Group) Stop() {
	g.Processes = slices.DeleteFunc(g.Processes, (*Process).hasEnded)
	all := g.Family()
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		for _, pid := range all {
			_ = syscall.Kill(pid, signal)
		}
	}
	for _, p := range g.Processes {
		<-p.ended
	}
}

// Shutdown asks every program to end, and waits until it has.
func (g *Group) Shutdown(ctx context.Context) error {
	for _, p := range g.Processes {
		_ = p.cmd.Process.Signal(syscall.SIGTERM) // It may have ended by itself.
		select {
		case <-p.ended:
		case <-ctx.Done():
			return fmt.Errorf("%s did not end: %w", p.name, ctx.Err())
		}
	}
	g.Processes = nil
	return nil
}

func (p *Process) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}
