package edge

import (
	"context"

	"github.com/covey-cdn/covey/api"
)

// Purge has the coordinator record purges, and tells which edges applied them.
func (e *Edge) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	return e.cluster.Purge(ctx, in)
}

// Status describes the cluster, as far as this edge knows it if no coordinator answers.
func (e *Edge) Status(ctx context.Context, in *api.StatusRequest) (*api.StatusResponse, error) {
	return e.cluster.Status(ctx, in)
}

// Explain tells where an object is, why, and with which partners.
func (e *Edge) Explain(ctx context.Context, in *api.ExplainRequest) (*api.ExplainResponse, error) {
	return e.cluster.Explain(ctx, in)
}
