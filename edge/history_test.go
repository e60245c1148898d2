package edge_test

import (
	"slices"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestAStatusRemembersTheBytesThatHopped(t *testing.T) {
	t.Parallel()
	s := scenario.Start(t, scenario.Setup{Edges: 2, Configure: func(cfg *config.Config) { cfg.Placement = "url-hash" }})
	s.Origin.Reply("/a", "hello", fresh)
	s.Via(s.Holder("/a"), scenario.HTTP1).Get("/a")
	s.Via(s.NonHolder("/a"), scenario.HTTP1).Get("/a")
	status := func(history bool) *api.StatusResponse {
		reply, err := s.Edge(0).Status(t.Context(), &api.StatusRequest{History: history})
		orFail(t, err)
		return reply
	}
	s.Await("the history has the hop, and the coordinator's figures", func() bool {
		history := status(true).History
		return slices.ContainsFunc(history, func(m *api.Moment) bool { return m.Clients.GetHopBytesPerSecond() > 0 }) &&
			slices.ContainsFunc(history, func(m *api.Moment) bool { return m.Recent != nil })
	})
	if hopped := s.Metric("covey_hop_bytes_total"); hopped != float64(len("hello")) {
		t.Errorf("%v bytes hopped", hopped)
	}
	if unasked := status(false).History; len(unasked) > 0 {
		t.Errorf("a plain status has %d moments", len(unasked))
	}
}
