package origin

import (
	"net/http"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
)

func TestIdleRouteDoesNotHideThatAnOriginIsDown(t *testing.T) {
	sick, well := unreachable(t), serve(t, say("well")).Origin
	for name, change := range map[string]func(*config.Site){
		"nothing": nil, "origin_host": func(s *config.Site) { s.OriginHost = "app.internal" },
	} {
		c := newClient(t, 4)
		home, route := newPool(t, c, nil, sick, well), newPool(t, c, func(s *config.Site) { s.OriginTimeout = time.Hour }, sick, well)
		c.Watch(t.Context(), []*Pool{home, route})
		expect(t, home, "well")
		if next := newPool(t, c, change, sick, well); !next.servers[0].down.Load() || next.servers[1].down.Load() {
			t.Errorf("a reload that changes %s forgets which origin is down", name)
		}
	}
}

func TestOriginThatIsWellForOneHostBeginsWellForAnother(t *testing.T) {
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "gone.internal" {
			w.WriteHeader(http.StatusBadGateway)
		}
	}).Origin
	c := newClient(t, 4)
	as := func(host string) *Pool { return newPool(t, c, func(s *config.Site) { s.OriginHost = host }, origin) }
	pools := []*Pool{as("gone.internal"), as("app.internal")}
	c.Watch(t.Context(), pools)
	for range failuresUntilDown {
		expect(t, pools[0], "")
		expect(t, pools[1], "")
	}
	if !as("gone.internal").servers[0].down.Load() || as("new.internal").servers[0].down.Load() {
		t.Error("one host's health is taken for another's")
	}
}

func TestProbePassesOnTooManyRequests(t *testing.T) {
	for status, passes := range map[int]bool{200: true, 429: true, 404: false, 503: false} {
		origin := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }).Origin
		p := newPool(t, newClient(t, 4), func(s *config.Site) { s.HealthPath = "/health" }, origin)
		if err := p.probe(t.Context(), p.servers[0]); (err == nil) != passes {
			t.Errorf("a probe that gets %d ends with %v", status, err)
		}
	}
}
