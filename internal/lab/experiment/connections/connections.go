// Package connections measures how often an edge finds an origin connection open, against the size of its pool.
// Page views are replayed through a real edge, with one origin on loopback for each host name.
package connections

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/visit"
	"github.com/covey-cdn/covey/internal/run/local"
	"github.com/covey-cdn/covey/loadgen/pageset"
)

// Traffic is which of the requests reach the origins.
type Traffic string

const (
	// All is every request, as if nothing could be cached.
	All Traffic = "all"
	// Misses is the first request for each object, as behind a cache that never evicts.
	Misses Traffic = "misses"
)

// Run is the result for one size of pool.
type Run struct {
	Traffic     Traffic `json:"traffic"`
	Pool        int     `json:"origin_pool"`
	Origins     int     `json:"origins"`
	Requests    int64   `json:"requests"`
	Connections int64   `json:"connections"`
	Reuse       float64 `json:"reuse_ratio"`
}

// request is for an object, by its index in the set, at an origin, by its index in the replay.
type request struct {
	object int32
	origin int
}

// Replay is a sequence of requests and the origins that answer them. The set's URLs only tell hosts and objects
// apart: none is dialled.
type Replay struct {
	requests []request
	origins  []config.Origin
	server   *http.Server

	asked, accepted atomic.Int64
}

// Start draws views from a set, and starts an origin for each host in them.
func Start(set *pageset.Set, views int, theta float64, seed uint64) (*Replay, error) {
	r := new(Replay)
	r.server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			r.asked.Add(1)
			w.Header().Set("Cache-Control", "max-age=86400")
			_, _ = io.WriteString(w, "x")
		}),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				r.accepted.Add(1)
			}
		},
	}
	byHost := map[string]int{}
	draw := pageset.NewZipf(len(set.Pages), theta, seed)
	for range views {
		for _, object := range set.Pages[draw.Next()].Objects {
			host, _, _ := strings.Cut(set.Objects[object].Name, "/")
			if _, known := byHost[host]; !known {
				byHost[host] = len(r.origins)
				if err := r.addOrigin(); err != nil {
					return nil, errors.Join(fmt.Errorf("starting origin %d (fewer views need fewer): %w", len(byHost), err), r.Close())
				}
			}
			r.requests = append(r.requests, request{object, byHost[host]})
		}
	}
	return r, nil
}

func (r *Replay) addOrigin() error {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go r.server.Serve(ln) //nolint:errcheck // it ends when the replay is closed
	r.origins = append(r.origins, config.Origin{Scheme: "http", Host: ln.Addr().String()})
	return nil
}

// Close stops the origins.
func (r *Replay) Close() error { return r.server.Close() }

func hostName(origin int) string { return "o" + strconv.Itoa(origin) + ".test" }

// Run sends the requests, one at a time, through a new edge that keeps this many idle connections. The figures
// are what the origins saw.
func (r *Replay) Run(ctx context.Context, traffic Traffic, pool int) (Run, error) {
	cfg := config.Default()
	rule := config.NewRule()
	rule.Bypass = traffic == All
	cfg.OriginPool, cfg.Rules = pool, []config.Rule{rule}
	for i, origin := range r.origins {
		cfg.AddSite([]string{hostName(i)}, origin)
	}
	cluster, err := local.Start(ctx, &cfg, 1, slog.New(slog.DiscardHandler))
	if err != nil {
		return Run{}, err
	}
	defer cluster.Close()
	client := new(http.Transport)
	defer client.CloseIdleConnections()

	r.asked.Store(0)
	r.accepted.Store(0)
	edge := cluster.Edges()[0].Addrs().HTTP
	for _, q := range r.requests {
		get := visit.Request{URL: fmt.Sprintf("http://%s/%d", edge, q.object), Host: hostName(q.origin)}
		if _, _, err := get.Do(ctx, client, io.Discard); err != nil {
			return Run{}, err
		}
	}
	run := Run{Traffic: traffic, Pool: pool, Origins: len(r.origins), Requests: r.asked.Load(), Connections: r.accepted.Load()}
	run.Reuse = float64(run.Requests-run.Connections) / float64(max(run.Requests, 1))
	return run, nil
}
