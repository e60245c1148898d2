package edge

import (
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/survey"
)

// Edges is the way to every edge of every region.
func (e *Edge) Edges() survey.Edges { return e.cluster.Edges() }

// registerServices has the edge answer the questions that an operator puts to all edges.
func (e *Edge) registerServices(server grpc.ServiceRegistrar) {
	api.RegisterTopServiceServer(server, e.top)
}
