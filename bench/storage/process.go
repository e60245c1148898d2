package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"time"
)

const (
	memoryMiB = 256
	site      = "site.test"
)

// bench is an origin, a data folder, and the covey process that is using them.
type bench struct {
	covey, disk, dir string
	routes           *http.ServeMux
	origin           *httptest.Server
	transport        *http.Transport

	process       *exec.Cmd
	listen, admin string
}

func newBench(covey, disk string) (*bench, error) {
	dir, err := os.MkdirTemp("", "covey-storage")
	if err != nil {
		return nil, err
	}
	b := &bench{covey: covey, disk: disk, dir: dir, routes: http.NewServeMux(), transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	b.origin = httptest.NewServer(b.routes)
	return b, nil
}

func (b *bench) close() {
	b.kill()
	b.origin.Close()
	os.RemoveAll(b.dir)
}

// start returns how long covey took to serve. Its warnings are passed on.
func (b *bench) start() (time.Duration, error) {
	began := time.Now()
	cmd := exec.Command(b.covey, "serve", "--origin", b.origin.URL, "--data-dir", b.dir, "--disk", b.disk,
		"--memory", fmt.Sprint(memoryMiB, "MiB"), "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json")
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return 0, err
	}
	b.process = cmd
	type logLine struct{ Level, Msg, Listen, Admin string }
	started := make(chan logLine, 1)
	go func() {
		defer close(started)
		for lines := bufio.NewScanner(log); lines.Scan(); {
			var line logLine
			if json.Unmarshal(lines.Bytes(), &line) != nil || line.Level != "INFO" {
				fmt.Fprintln(os.Stderr, lines.Text())
			} else if line.Msg == "started" {
				started <- line
			}
		}
	}()
	line, ok := <-started
	if !ok {
		return 0, errors.New("covey did not start")
	}
	b.listen, b.admin = line.Listen, line.Admin
	return time.Since(began), nil
}

func (b *bench) kill() {
	if b.process != nil {
		_ = b.process.Process.Kill() // it may have ended by itself
		_ = b.process.Wait()
		b.process = nil
	}
}

// peakMiB is the most that the process has had resident.
func (b *bench) peakMiB() (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", b.process.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, value, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(value, &kib)
	return kib / 1024, err
}

// do returns a whole response's body, and whether it was a hit.
func (b *bench) do(ctx context.Context, method, path string) (body []byte, hit bool, err error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+b.listen+path, nil)
	if err != nil {
		return nil, false, err
	}
	req.Host = site
	resp, err := b.transport.RoundTrip(req)
	if err != nil {
		return nil, false, err
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s", method, path, resp.Status)
	}
	return body, strings.Contains(resp.Header.Get("Cache-Status"), "; hit"), err
}
