package main

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

func smallBody(path string) []byte { return bytes.Repeat([]byte(path), 1024/len(path)) }

// getEvery asks for every step-th of n URLs, checks the bodies, and returns the share of hits.
func (b *bench) getEvery(ctx context.Context, n, step int) (float64, error) {
	const clients = 16
	var hits atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for c := range clients {
		group.Go(func() error {
			for i := c * step; i < n; i += clients * step {
				path := fmt.Sprintf("/objects/%07d", i)
				body, hit, err := b.do(ctx, http.MethodGet, path)
				if err != nil {
					return err
				}
				if !bytes.Equal(body, smallBody(path)) {
					return fmt.Errorf("%s has a wrong body", path)
				}
				if hit {
					hits.Add(1)
				}
			}
			return nil
		})
	}
	err := group.Wait()
	return float64(hits.Load()) / float64((n+step-1)/step), err
}

func (b *bench) million(ctx context.Context, urls int) error {
	b.routes.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		body := smallBody(r.URL.Path)
		w.Header()["Cache-Control"], w.Header()["Content-Type"] = []string{"max-age=86400"}, []string{"application/octet-stream"}
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body) // the client checks it
	})
	for _, run := range []struct {
		name string
		step int
	}{{"filling", 1}, {"after kill -9", 97}} {
		took, err := b.start(ctx)
		if err != nil {
			return err
		}
		hits, err := b.getEvery(ctx, urls, run.step)
		if err != nil {
			return err
		}
		peak := b.kill()
		fmt.Printf("%s: serving after %.2f s, %.2f%% hits, peak resident memory %.0f MiB (%.2f times the limit)\n",
			run.name, took.Seconds(), 100*hits, peak, peak/memoryMiB)
	}
	return nil
}
