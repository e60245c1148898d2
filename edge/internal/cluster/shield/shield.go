// Package shield carries fetches between regions. An edge asks a site's shield in place of the origin, and the edge
// that the call reaches there answers it by the steps of any request. Whenever that fails, the caller is told to ask
// the origin.
package shield

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/internal/wait"
)

// Outcome is what became of a fetch that was for a shield. Its values are tokens, fit for Cache-Status and logs.
type Outcome string

// The outcomes with which the shield has answered.
const (
	Hit         Outcome = "hit"
	Revalidated Outcome = "revalidated"
	Miss        Outcome = "miss"
	Pass        Outcome = "pass"
	Failed      Outcome = "error" // its origin failed
)

// The outcomes after which the origin is asked.
const (
	Down    Outcome = "down"
	Behind  Outcome = "behind"  // it lacks a purge that this edge has had
	Refused Outcome = "refused" // it is not the site's shield, is overloaded, or cannot connect to the origin
	Skipped Outcome = "skipped" // this edge cannot tell it of a recent write, or has not heard from a coordinator
)

// Answered reports whether it is one of the first kind.
func (o Outcome) Answered() bool {
	return o == Hit || o == Revalidated || o == Miss || o == Pass || o == Failed
}

// Shields is an edge's dealings with other regions' shields, and with the regions that it is a shield for. It is safe
// for concurrent use. Without regions it is nil.
type Shields struct {
	life    context.Context
	log     *slog.Logger
	metrics *metrics

	// started guards node and handler from the calls that come as soon as the edge has joined.
	started atomic.Bool
	node    *cluster.Node
	handler Handler

	// paused has, by region, the Outcome that keeps a shield out of use until a probe succeeds.
	paused sync.Map
	// pagesSent counts the pages that are on their way to other regions.
	pagesSent atomic.Int32
}

// New returns Shields that refuse calls until Start, and probe until life ends.
func New(life context.Context, log *slog.Logger, registry prometheus.Registerer) *Shields {
	return &Shields{life: life, log: log, metrics: newMetrics(registry)}
}

// Register offers the shield's service to other regions.
func (s *Shields) Register(r grpc.ServiceRegistrar) {
	api.RegisterShieldServiceServer(r, service{s: s})
}

// Start lets it fetch, and answer.
func (s *Shields) Start(node *cluster.Node, h Handler) {
	if s != nil {
		s.node, s.handler = node, h
		s.started.Store(true)
	}
}

// Remote reports whether a site's shield is another region.
func (s *Shields) Remote(shield string) bool {
	return s != nil && shield != "" && s.started.Load() && s.node.World.Link(shield) != nil
}

// Usable reports whether a site's shield is another region, and worth asking.
func (s *Shields) Usable(shield string) bool {
	if !s.Remote(shield) {
		return false
	}
	link, _ := s.linkTo(shield)
	return link != nil
}

// linkTo returns the way to a shield, or else why it is bypassed.
func (s *Shields) linkTo(shield string) (*region.Link, Outcome) {
	link := s.node.World.Link(shield)
	if link == nil || !link.Health().Serving() {
		return nil, Down
	}
	if why, paused := s.paused.Load(shield); paused {
		return nil, why.(Outcome)
	}
	return link, ""
}

// failed draws the consequences of a call's error. A shield that fails at once needs no pause, but one that is silent or
// behind would cost each fetch a wait.
func (s *Shields) failed(shield string, err error) Outcome {
	switch {
	case err == errSilent: //nolint:errorlint // It is never wrapped.
		s.pause(shield, Down, err)
	case status.Code(err) == codes.Aborted:
		s.pause(shield, Behind, err)
		return Behind
	case status.Code(err) == codes.FailedPrecondition:
		return Refused
	}
	return Down
}

func (s *Shields) pause(shield string, why Outcome, cause error) {
	if _, already := s.paused.LoadOrStore(shield, why); already {
		return
	}
	s.log.Warn("bypassing a shield", "region", shield, "error", cause)
	go func() {
		defer s.paused.Delete(shield)
		for rest := 10 * time.Millisecond; !s.probe(shield); rest *= 2 {
			if rest = min(rest, s.node.World.Beat()); wait.For(s.life, rest) != nil {
				return
			}
		}
		s.log.Info("using a shield again", "region", shield)
	}()
}

// probe reports whether there is no more reason for a pause.
func (s *Shields) probe(shield string) bool {
	world := s.node.World
	link := world.Link(shield)
	if link == nil {
		return true
	}
	ctx, cancel := context.WithTimeout(s.life, world.Beat()*time.Duration(world.Patience()))
	defer cancel()
	_, err := api.NewShieldServiceClient(link).CheckShield(ctx, &api.CheckShieldRequest{Region: world.Name(), Position: s.node.Position().World})
	return err == nil
}
