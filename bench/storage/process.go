package main

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"time"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/visit"
)

const (
	memoryMiB = 256
	site      = "site.test"
)

// bench is an origin, a data folder, and the covey process that is using them.
type bench struct {
	covey     launch.Binary
	disk, dir string
	routes    *http.ServeMux
	origin    *httptest.Server
	transport *http.Transport

	// server is nil between a kill and the next start.
	server *launch.Server
	listen string
}

func newBench(covey launch.Binary, disk, dir string) *bench {
	b := &bench{covey: covey, disk: disk, dir: dir, routes: http.NewServeMux(), transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	b.origin = httptest.NewServer(b.routes)
	return b
}

func (b *bench) close() {
	b.kill()
	b.origin.Close()
}

// start returns how long covey took to serve.
func (b *bench) start(ctx context.Context) (took time.Duration, err error) {
	began := time.Now()
	b.server, err = b.covey.Serve(ctx, "--origin", b.origin.URL, "--data-dir", filepath.Join(b.dir, "data"), "--disk", b.disk,
		"--memory", fmt.Sprint(memoryMiB, "MiB"))
	if err != nil {
		return 0, err
	}
	b.listen = b.server.Listen
	return time.Since(began), nil
}

// kill returns the most that the process had resident.
func (b *bench) kill() (peakMiB float64) {
	if b.server != nil {
		peakMiB, b.server = float64(b.server.Kill())/(1<<20), nil
	}
	return peakMiB
}

// do returns a whole response's body, and whether it was a hit.
func (b *bench) do(ctx context.Context, method, path string) (body []byte, hit bool, err error) {
	var got bytes.Buffer
	header, _, err := visit.Request{Method: method, URL: "http://" + b.listen + path, Host: site}.Do(ctx, b.transport, &got)
	return got.Bytes(), strings.Contains(header.Get("Cache-Status"), "; hit"), err
}
