package main

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/covey-cdn/covey/internal/config"
)

const clients = 16

type load struct {
	name string
	run  func(ctx context.Context, edge string) error
}

func (b *bench) loads() []load {
	const many, medium, small = 100, 20 * config.MiB, config.KiB
	return []load{
		{"one object, in slices", fetching("sliced", b.object, 1)},
		{"one object, no validator", fetching("sized", b.object, 1)},
		{"one object, no length", fetching("chunked", b.object, 1)},
		{fmt.Sprintf("%d objects of %s, no length", many, medium), fetching("chunked", medium, many)},
		{fmt.Sprintf("%d objects of %s, clients stalled", many, medium), stalling(medium, many)},
		{fmt.Sprintf("%d urls of %s", b.urls, small), fetching("sized", small, b.urls)},
	}
}

// pattern is an endless body whose bytes depend on their offset, so that a misplaced slice shows.
type pattern struct{}

func (pattern) ReadAt(p []byte, offset int64) (int, error) {
	for i := range p {
		at := offset + int64(i)
		p[i] = byte(at ^ at>>10 ^ at>>18 ^ at>>26)
	}
	return len(p), nil
}

func originHandler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/{form}/{size}/{n}", func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.ParseInt(r.PathValue("size"), 10, 64)
		body := io.NewSectionReader(pattern{}, 0, size)
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Content-Type", "application/octet-stream")
		switch r.PathValue("form") {
		case "sliced":
			w.Header().Set("ETag", `"1"`)
			http.ServeContent(w, r, "", time.Time{}, body)
			return
		case "sized":
			w.Header().Set("Content-Length", r.PathValue("size"))
		}
		_, _ = io.Copy(w, body)
	})
	return mux
}

// fetching returns a load that gets count distinct objects, and checks every body.
func fetching(form string, size config.Size, count int) func(context.Context, string) error {
	return func(ctx context.Context, edge string) error {
		want, _ := checksum(io.NewSectionReader(pattern{}, 0, int64(size)), nil)
		transport := &http.Transport{MaxIdleConnsPerHost: clients, DisableCompression: true}
		defer transport.CloseIdleConnections()
		group, ctx := errgroup.WithContext(ctx)
		for client := range clients {
			group.Go(func() (err error) {
				buffer := make([]byte, 64<<10)
				for n := client; n < count && err == nil; n += clients {
					err = fetch(ctx, transport, objectURL(edge, form, size, n), want, buffer)
				}
				return err
			})
		}
		return group.Wait()
	}
}

// stalling returns a load of clients that each begin another object, and then read no more of it.
func stalling(size config.Size, count int) func(context.Context, string) error {
	return func(ctx context.Context, edge string) error {
		transport := &http.Transport{DisableCompression: true}
		for n := range count {
			resp, err := get(ctx, transport, objectURL(edge, "sized", size, n))
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if _, err := io.CopyN(io.Discard, resp.Body, int64(size/2)); err != nil {
				return err
			}
		}
		return nil
	}
}

func objectURL(edge, form string, size config.Size, n int) string {
	return fmt.Sprintf("%s/%s/%d/%d", edge, form, int64(size), n)
}

func get(ctx context.Context, transport http.RoundTripper, url string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	return transport.RoundTrip(req)
}

func fetch(ctx context.Context, transport http.RoundTripper, url string, want uint32, buffer []byte) error {
	resp, err := get(ctx, transport, url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	got, err := checksum(resp.Body, buffer)
	if err == nil && got != want {
		err = fmt.Errorf("%s: %s with the wrong body", url, resp.Status)
	}
	return err
}

func checksum(body io.Reader, buffer []byte) (uint32, error) {
	sum := crc32.NewIEEE()
	_, err := io.CopyBuffer(sum, body, buffer)
	return sum.Sum32(), err
}
