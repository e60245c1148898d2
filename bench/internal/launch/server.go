package launch

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// Server is a running covey serve, with its addresses.
type Server struct {
	Listen, Admin string

	cmd    *exec.Cmd
	logged chan struct{} // closed at the end of the log
}

// Serve starts covey serve on free loopback ports, and returns once it is
// serving. Its warnings are passed on.
func (b Binary) Serve(ctx context.Context, flags ...string) (*Server, error) {
	args := append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json"}, flags...)
	s := &Server{cmd: exec.CommandContext(ctx, string(b), args...), logged: make(chan struct{})}
	log, err := s.cmd.StderrPipe()
	if err != nil {
		return nil, err
	}
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	started := make(chan struct{})
	go s.follow(log, started)
	select {
	case <-started:
		return s, nil
	case <-s.logged:
		return nil, errors.Join(errors.New("covey did not start"), s.cmd.Wait())
	}
}

func (s *Server) follow(log io.Reader, started chan<- struct{}) {
	defer close(s.logged)
	for lines := bufio.NewScanner(log); lines.Scan(); {
		var line struct{ Level, Msg, Listen, Admin string }
		if json.Unmarshal(lines.Bytes(), &line) != nil || line.Level != "INFO" {
			fmt.Fprintln(os.Stderr, lines.Text())
		} else if line.Msg == "started" {
			s.Listen, s.Admin = line.Listen, line.Admin
			close(started)
		}
	}
}

// Family is the server's one process.
func (s *Server) Family() Family { return Family{s.cmd.Process.Pid} }

// Kill ends the server as kill -9 does, and returns the most bytes that it had resident.
func (s *Server) Kill() (peak int64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	_ = s.cmd.Process.Kill() // It may have ended by itself.
	<-s.logged
	_ = s.cmd.Wait()
	// Linux starts a child's Maxrss at its parent's, so that is the second choice.
	_, highWater, _ := strings.Cut(string(status), "VmHWM:")
	if _, err := fmt.Sscan(highWater, &peak); err != nil {
		peak = s.cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss
	}
	if runtime.GOOS == "darwin" {
		return peak
	}
	return peak << 10
}
