package edge_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestRulesKeepErrorsBrieflyUnlessToldOtherwise(t *testing.T) {
	t.Parallel()
	setup := scenario.Setup{Configure: func(cfg *config.Config) {
		const month = 30 * 24 * time.Hour
		forced, told, fallback := config.NewRule("/forced/*"), config.NewRule("/told/*"), config.NewRule()
		forced.TTL, forced.StaleWhileRevalidate, told.TTL, fallback.DefaultTTL = month, month, month, month
		told.StatusTTL = config.StatusTTL{404: time.Hour, 4: 0, 302: time.Hour, 5: time.Hour}
		cfg.Rules = []config.Rule{forced, told, fallback}
	}}
	scenario.EachRoute(t, setup, func(t *testing.T, s *scenario.Scenario) {
		for rule, keptByStatus := range map[string]map[int]bool{
			"forced":   {200: true, 301: true, 302: false, 307: false, 404: false, 410: false, 501: false},
			"fallback": {200: true, 308: true, 404: false, 405: false},
			"told":     {200: true, 302: true, 404: true, 410: false, 429: false, 501: true},
		} {
			for status, kept := range keptByStatus {
				target := fmt.Sprint("/", rule, "/", status)
				s.Origin.Handle(target, scenario.Respond(status, "first", "Age: 11"), scenario.Respond(http.StatusOK, "second"))
				s.Get(target).Expect(status, "first")
				if got := s.Get(target).Body; (got == "first") != kept {
					t.Errorf("%s, 11 s old: the next answer is the %s", target, got)
				}
			}
		}
		s.Origin.Handle("/missing", scenario.Respond(http.StatusNotFound, "first"), scenario.Respond(http.StatusOK, "second"))
		s.Get("/missing")
		s.Get("/missing").Expect(http.StatusNotFound, "first")
	})
}

func TestAskingTooEarlyLeavesCollapsingOn(t *testing.T) {
	t.Parallel()
	scenario.EachRoute(t, scenario.Setup{}, func(_ *testing.T, s *scenario.Scenario) {
		for _, status := range []int{202, 302, 403, 404, 425} {
			target, encoding := fmt.Sprint("/", status, ".ts"), s.Barrier()
			s.Origin.Handle(target, scenario.Respond(status, "", noStore), scenario.After(encoding, scenario.Respond(http.StatusOK, "segment", fresh)))
			s.Get(target).ExpectStatus(status)
			calls := []*scenario.Call{s.Go(target), s.Go(target), s.Go(target)}
			s.AwaitWaiters(2)
			encoding.Open()
			for _, r := range scenario.FinishAll(calls...) {
				r.Expect(http.StatusOK, "segment")
			}
			s.Origin.ExpectCount(target, 2)
		}
	})
}
