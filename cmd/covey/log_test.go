package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
)

func TestStalledLogReaderHoldsUpNoRequest(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer origin.Close()
	cmd := coveyProcess(t, "serve", "--origin", origin.URL, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--log-format", "json")
	stderr, _ := cmd.StderrPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var line logLine
	for lines := json.NewDecoder(stderr); line.Msg != "started"; {
		if err := lines.Decode(&line); err != nil {
			t.Fatal(err)
		}
	}
	for range 40 { // Each is logged with its path, which soon fills a pipe.
		if got := fetch(t, http.DefaultTransport, "http://"+line.Listen+"/"+strings.Repeat("a", 8000)); got.status != http.StatusBadGateway {
			t.Fatalf("status %d", got.status)
		}
	}
	_ = cmd.Process.Signal(syscall.SIGTERM)
	if err := cmd.Wait(); err != nil {
		t.Errorf("the server did not stop in good order: %v", err)
	}
}

func TestLogSaysHowManyLinesItDropped(t *testing.T) {
	const lines = 2000
	reader, writer := io.Pipe()
	log := newServerLog(&config.Config{Node: config.Node{LogFormat: "json", LogLevel: "info"}}, writer)
	for range lines {
		log.Info(strings.Repeat("a", 1000))
	}
	var kept, dropped int
	for decoder := json.NewDecoder(reader); kept+dropped < lines; {
		var line struct{ Lines int }
		if err := decoder.Decode(&line); err != nil {
			t.Fatal(err)
		}
		if dropped += line.Lines; line.Lines == 0 {
			kept++
		}
	}
	if dropped == 0 || kept+dropped != lines {
		t.Errorf("of %d lines, %d were kept and %d said to be dropped", lines, kept, dropped)
	}
}
