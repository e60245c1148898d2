// Package solo is the cluster as an edge with no peers sees it.
package solo

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/covey-cdn/covey/edge/internal/store"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/identity"
	"github.com/covey-cdn/covey/placement"
)

const PlanPath = "/.well-known/covey/plan"

type Peer struct{ ID, Addr string }

type Options struct {
	Store    *store.Store
	Identity *identity.Identity
	PeerAddr string
	NameOf   func(string) (string, error)
	Log      *slog.Logger
	Metrics  prometheus.Registerer
}

type Node struct {
	id    string
	store *store.Store
}

func Start(_ context.Context, cfg *config.Config, o Options) (*Node, error) {
	return &Node{cmp.Or(cfg.ID, "edge"), o.Store}, nil
}

func (n *Node) ID() string                                           { return n.id }
func (*Node) GossipAddr() string                                     { return "" }
func (*Node) Ready() bool                                            { return true }
func (*Node) Locate(context.Context, placement.Request) (Peer, bool) { return Peer{}, false }
func (*Node) Failed(Peer)                                            {}
func (*Node) Viewed(string)                                          {}
func (*Node) Served(_, _ uint64, _ bool)                             {}
func (*Node) OriginRequested()                                       {}
func (*Node) ServePlan(w http.ResponseWriter, r *http.Request)       { http.NotFound(w, r) }
func (*Node) Drain(context.Context)                                  {}
func (*Node) Leave(context.Context)                                  {}
func (*Node) Close()                                                 {}

func (n *Node) Invalidate(_ context.Context, names ...string) {
	for _, name := range names {
		_, _ = n.store.Purge(store.Purge{Kind: store.Name, Value: name})
	}
}
