package main

import (
	"bytes"
	"context"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/covey-cdn/covey/bench/internal/launch"
	"github.com/covey-cdn/covey/internal/lab/visit"
)

const site = "site.test"

// bench is an origin, a data folder, and the covey process that is using them.
type bench struct {
	setup
	routes    *http.ServeMux
	origin    *httptest.Server
	transport *http.Transport

	// server is nil between a kill and the next start.
	server *launch.Server
	listen string
	// written is the bytes that the killed processes sent to the disk.
	written int64
}

func newBench(s setup) *bench {
	b := &bench{setup: s, routes: http.NewServeMux(), transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	b.origin = httptest.NewServer(b.routes)
	return b
}

func (b *bench) close() {
	b.kill()
	b.origin.Close()
}

func (b *bench) start(ctx context.Context) (err error) {
	if b.server, err = b.covey.Serve(ctx, b.edgeFlags(b.origin.URL)...); err == nil {
		b.listen = b.server.Listen
	}
	return err
}

func (b *bench) kill() {
	if b.server != nil {
		b.written += b.server.Family().IO().ToDevice
		b.server.Kill()
		b.server = nil
	}
}

// do returns a whole response's body, and whether it was a hit.
func (b *bench) do(ctx context.Context, method, path string) (body []byte, hit bool, err error) {
	var got bytes.Buffer
	header, _, err := visit.Request{Method: method, URL: "http://" + b.listen + path, Host: site}.Do(ctx, b.transport, &got)
	return got.Bytes(), strings.Contains(header.Get("Cache-Status"), "; hit"), err
}
