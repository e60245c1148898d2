package shield_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

const (
	fresh      = "Cache-Control: max-age=3600"
	asHTML     = "Content-Type: text/html"
	navigating = "Sec-Fetch-Dest: document"
)

// A world has us as its shield. Objects go where they hash to, so that half of all requests hop in each region.
type world struct {
	*scenario.World
	t      *testing.T
	us, eu *scenario.Scenario
}

func start(t *testing.T, edges int, configure func(*config.Config), more ...string) world {
	t.Parallel()
	w := world{t: t, World: scenario.StartWorld(t, scenario.WorldSetup{
		Regions: append([]string{"us", "eu"}, more...), Edges: edges, Configure: func(cfg *config.Config) {
			if cfg.Shield, cfg.Placement = "us", "url-hash"; configure != nil {
				configure(cfg)
			}
		},
	})}
	w.us, w.eu = w.In("us"), w.In("eu")
	for _, name := range w.Names()[1:] {
		w.awaitShield(w.In(name))
	}
	return w
}

// awaitShield blocks until each of a region's edges fetches through the shield.
func (w world) awaitShield(s *scenario.Scenario) {
	for _, e := range s.Cluster.Edges() {
		client := s.Via(e, scenario.HTTP1)
		s.Await("the shield is in use", func() bool {
			r := client.Get(fmt.Sprint("/ready?", time.Now().UnixNano()))
			return shieldDid(r) == "pass" && !strings.HasSuffix(r.Header.Get("Cache-Status"), "detail=peer")
		})
	}
}

// clients returns one for each edge of the regions.
func (w world) clients(regions ...string) (all []*scenario.Client) {
	for _, name := range regions {
		s := w.In(name)
		for _, e := range s.Cluster.Edges() {
			all = append(all, s.Via(e, scenario.HTTP1))
		}
	}
	return all
}

func (w world) settle() {
	for _, name := range w.Names() {
		if w.Region(name) != nil {
			w.In(name).AwaitNoFills()
		}
	}
}

func (w world) purge(p *api.Purge) {
	w.t.Helper()
	if _, err := w.eu.Edge(0).Purge(w.t.Context(), &api.PurgeRequest{Purges: []*api.Purge{p}}); err != nil {
		w.t.Errorf("purging: %v", err)
	}
}

func byTag(tag string) *api.Purge {
	return &api.Purge{Kind: api.PurgeKind_PURGE_KIND_TAG, Value: []byte(tag)}
}

func shieldDid(r *scenario.Response) string {
	_, rest, _ := strings.Cut(r.Header.Get("Cache-Status"), "; shield=")
	outcome, _, _ := strings.Cut(rest, ",")
	return outcome
}

func (w world) expectShield(r *scenario.Response, want string) *scenario.Response {
	w.t.Helper()
	if shieldDid(r) != want {
		w.t.Errorf("Cache-Status is %q, want shield=%s", r.Header.Get("Cache-Status"), want)
	}
	return r
}

func ok(body string, fields ...string) http.HandlerFunc {
	return scenario.Respond(http.StatusOK, body, fields...)
}

// file answers conditions and ranges.
func file(body string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, field := range fields {
			name, value, _ := strings.Cut(field, ": ")
			w.Header().Set(name, value)
		}
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(body))
	}
}
