// Package freshness reruns the published experiments on refresh under a budget
// and on update on write, the first in virtual time and both on a live cluster.
package freshness

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/lab/visit"
	"github.com/covey-cdn/covey/internal/run/local"
)

// rig is a cluster on loopback in front of an experiment's own origin.
type rig struct {
	*local.Cluster
	origin    *http.Server
	transport *http.Transport
}

func startRig(ctx context.Context, cfg config.Config, edges int, origin http.Handler) (*rig, error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &rig{
		origin:    &http.Server{Handler: origin, ReadHeaderTimeout: time.Minute},
		transport: &http.Transport{MaxIdleConnsPerHost: 16},
	}
	go r.origin.Serve(ln) //nolint:errcheck // it ends when stop is called
	cfg.Origin = []config.Origin{{Scheme: "http", Host: ln.Addr().String()}}
	// No node dies here, so a slow one must not be taken for dead.
	cfg.LocateTimeout, cfg.PeerTimeout = time.Minute, time.Minute
	if r.Cluster, err = local.Start(ctx, &cfg, edges, slog.New(slog.DiscardHandler)); err != nil {
		r.origin.Close()
		return nil, err
	}
	return r, nil
}

func (r *rig) stop() {
	r.transport.CloseIdleConnections()
	r.Close()
	r.origin.Close()
}

// reply is what an edge answered.
type reply struct {
	body   string
	header http.Header
}

// has reports whether the edge that held or fetched the object gave a Cache-Status parameter.
func (r reply) has(parameter string) bool {
	holder, _, _ := strings.Cut(r.header.Get("Cache-Status"), ",")
	return slices.Contains(strings.Split(holder, "; "), parameter)
}

// do sends a request to the edge that pick selects, as a load balancer would.
func (r *rig) do(ctx context.Context, pick int, method, path string) (reply, error) {
	return r.send(ctx, pick, method, path, "")
}

// send is do with a body.
func (r *rig) send(ctx context.Context, pick int, method, path, content string) (reply, error) {
	edges := r.Edges()
	request := visit.Request{Method: method, URL: "http://" + edges[pick%len(edges)].Addrs().HTTP + path, Host: "site.test", Body: content}
	var body strings.Builder
	header, _, err := request.Do(ctx, r.transport, &body)
	return reply{body.String(), header}, err
}
