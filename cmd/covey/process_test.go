package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// asCovey makes the test binary run main, so that processes need no second build.
const asCovey = "RUN_AS_COVEY=1"

// patience is how long a process may live. Only a hung test reaches it.
const patience = 2 * time.Minute

func TestMain(m *testing.M) {
	if name, value, _ := strings.Cut(asCovey, "="); os.Getenv(name) == value {
		main()
	}
	os.Exit(m.Run())
}

func coveyProcess(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = []string{asCovey, "GORACE=atexit_sleep_ms=0 halt_on_error=1"}
	return cmd
}

// ended is what a finished command left.
type ended struct {
	code           int
	stdout, stderr string
}

// runProcess runs covey to its end.
func runProcess(t *testing.T, args ...string) ended {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := coveyProcess(t, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return ended{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// runHere is runProcess for a command that needs no process of its own.
func runHere(t *testing.T, args ...string) ended {
	t.Helper()
	var stdout, stderr strings.Builder
	code := run(t.Context(), args, strings.NewReader(""), &stdout, &stderr)
	return ended{code, stdout.String(), stderr.String()}
}

// expect checks the exit code, and that the output has each of the texts.
func (e ended) expect(t *testing.T, code int, texts ...string) {
	t.Helper()
	if e.code != code {
		t.Fatalf("exit %d, want %d:\n%s%s", e.code, code, e.stdout, e.stderr)
	}
	for _, text := range texts {
		if !strings.Contains(e.stdout+e.stderr, text) {
			t.Errorf("no %q in:\n%s%s", text, e.stdout, e.stderr)
		}
	}
}

// logLine is the part of a server's log that tests read.
type logLine struct {
	Msg, Error, Listen, Admin, Gossip string
	TLSListen                         string `json:"tls_listen"`
	RegionListen                      string `json:"region_listen"`
	Settings                          []string
}

// node is a running server process. Its log orders the test's steps.
type node struct {
	logLine // from "started"
	t       *testing.T
	cmd     *exec.Cmd
	lines   chan logLine
	log     strings.Builder // to be read after wait
	wait    func() int
}

// startNode runs a server command on free ports, and waits until it serves.
func startNode(t *testing.T, args ...string) *node {
	t.Helper()
	return startProcess(t, coveyProcess(t, args...))
}

func startProcess(t *testing.T, cmd *exec.Cmd) *node {
	t.Helper()
	n := &node{t: t, cmd: cmd, lines: make(chan logLine, 10_000)}
	n.cmd.Env = append(n.cmd.Env, "COVEY_LOG_FORMAT=json", "COVEY_LOCATE_TIMEOUT=30s", "COVEY_PEER_TIMEOUT=30s", "COVEY_PURGE_TIMEOUT=30s",
		"COVEY_LISTEN=127.0.0.1:0", "COVEY_ADMIN=127.0.0.1:0", "COVEY_GOSSIP=127.0.0.1:0")
	stderr, err := n.cmd.StderrPipe()
	if err == nil {
		err = n.cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	read := make(chan struct{})
	go func() {
		defer close(read)
		defer close(n.lines)
		for scanner := bufio.NewScanner(stderr); scanner.Scan(); {
			n.log.WriteString(scanner.Text() + "\n")
			var line logLine
			if json.Unmarshal(scanner.Bytes(), &line) == nil {
				n.lines <- line
			}
		}
	}()
	n.wait = sync.OnceValue(func() int {
		<-read
		_ = n.cmd.Wait() // the exit code tells
		return n.cmd.ProcessState.ExitCode()
	})
	t.Cleanup(func() {
		n.wait() // the test's context has killed it
		if t.Failed() || strings.Contains(n.log.String(), "DATA RACE") {
			t.Errorf("log of %s:\n%s", cmd.Args, n.log.String())
		}
	})
	n.logLine = n.await("started")
	return n
}

// await returns the next log line whose message starts so.
func (n *node) await(message string) logLine {
	n.t.Helper()
	for line := range n.lines {
		if strings.HasPrefix(line.Msg, message) {
			return line
		}
	}
	n.t.Fatalf("the process ended without logging %q", message)
	return logLine{}
}

func (n *node) signal(sig os.Signal) {
	n.t.Helper()
	if err := n.cmd.Process.Signal(sig); err != nil {
		n.t.Fatal(err)
	}
}

// poll waits for a change in another process that announces it in no way.
func poll(t *testing.T, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience / 2); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// fetched is a response with its body read.
type fetched struct {
	status int
	header http.Header
	body   string
}

// fetch GETs a URL with header names and values.
func fetch(t *testing.T, via http.RoundTripper, url string, header ...string) fetched {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := via.RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return fetched{resp.StatusCode, resp.Header, string(body)}
}

func saveFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
