package edge

import (
	"google.golang.org/grpc"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/feature/list"
	"github.com/covey-cdn/covey/edge/internal/feature/warm"
	"github.com/covey-cdn/covey/internal/survey"
)

type surveyHandle = survey.Handle

// registerServices has the edge answer the questions that an operator puts to all edges.
func (e *Edge) registerServices(server grpc.ServiceRegistrar) {
	api.RegisterTopServiceServer(server, e.top)
	api.RegisterTailServiceServer(server, e.tail)
	api.RegisterListServiceServer(server, list.New(e.store, &e.settings))
	api.RegisterWarmServiceServer(server, warm.New(warmedEdge{e}, e.store, &e.settings))
}
