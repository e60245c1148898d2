package shield_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/placement"
)

// A page has scripts whose bodies are their paths, padded.
type page struct {
	path    string
	scripts []string
	padding string
}

func newPage(path string, scripts int, shared ...string) page {
	p := page{path: path, scripts: shared, padding: strings.Repeat(" ", 300)}
	for i := range scripts {
		p.scripts = append(p.scripts, fmt.Sprint(path, "/", i, ".js"))
	}
	return p
}

func (p page) load(c *scenario.Client) {
	for _, script := range p.scripts {
		c.Get(script, "Referer: "+c.URL(p.path), "Accept-Encoding: identity").Expect(200, script+p.padding)
	}
}

func (p page) view(c *scenario.Client) {
	c.Get(p.path, navigating, "Accept-Encoding: gzip, br").ExpectStatus(200)
	p.load(c)
}

// warm scripts a page, and has it viewed through a client of the shield until its coordinator knows where all of it is.
func (w world) warm(p page, c *scenario.Client) {
	var markup strings.Builder
	for _, script := range p.scripts {
		fmt.Fprintf(&markup, "<script src=%q></script>", script)
		w.Origin.Reply(script, script+p.padding, fresh, "Content-Type: text/javascript", "Surrogate-Key: scripts")
	}
	w.Origin.Reply(p.path, markup.String(), fresh, asHTML)
	w.us.Await("the shield's coordinator knows the page", func() bool {
		p.view(c)
		status, _ := w.us.Edge(0).Status(w.t.Context(), &api.StatusRequest{TopPages: 10})
		held := 0
		for _, known := range status.GetTopPages() {
			for _, objects := range known.Held {
				if known.Id == placement.ID(scenario.Host+p.path) {
					held += int(objects)
				}
			}
		}
		return held > len(p.scripts)
	})
}

func (w world) awaitPages(s *scenario.Scenario, n float64) {
	s.Await("the page's transfer has ended", func() bool { return s.Metric("covey_shield_pages_total") >= n })
}

func (w world) expectCount(s *scenario.Scenario, want int, metric string, labels ...string) {
	w.t.Helper()
	if got := s.Metric(metric, labels...); got != float64(want) {
		w.t.Errorf("%s%v is %v, want %d", metric, labels, got, want)
	}
}

func noPrefetch(cfg *config.Config) { cfg.Prefetch = false }

func TestAPageThatARegionHasNeverSeenComesInOneTransfer(t *testing.T) {
	w := start(t, 2, noPrefetch)
	p := newPage("/page", 12)
	w.warm(p, w.us.Client)
	p.view(w.eu.Client)
	w.awaitPages(w.eu, 1)
	w.expectCount(w.eu, 1, "covey_shield_fetches_total", "outcome=hit") // The document's.
	w.expectCount(w.eu, 12, "covey_shield_page_objects_total", "outcome=kept")
	for _, script := range p.scripts {
		holder := w.eu.Holder(script)
		r := w.eu.Via(holder, scenario.HTTP1).Get(script).ExpectCache("hit")
		if !slices.Equal(r.Edges(), []string{holder.ID()}) {
			t.Errorf("%s is not on its holder: %s", script, r.Header.Get("Cache-Status"))
		}
		w.Origin.ExpectCount(script, 1)
		w.Origin.Reply(script, "new", fresh)
	}
	w.purge(byTag("scripts"))
	for _, client := range w.clients("eu") {
		for _, script := range p.scripts {
			client.Get(script, "Referer: "+client.URL(p.path)).Expect(200, "new")
		}
	}
}

func TestAShieldLearnsPagesFromOtherRegionsAndSendsNothingTwice(t *testing.T) {
	w := start(t, 1, noPrefetch, "ap")
	first, second := newPage("/first", 3, "/shared.js"), newPage("/second", 3, "/shared.js")
	w.warm(first, w.eu.Client)
	w.warm(second, w.eu.Client)
	ap := w.In("ap")
	ap.Get(first.path, navigating)
	w.awaitPages(ap, 1)
	first.load(ap.Client)
	ap.Get(second.path, navigating)
	w.awaitPages(ap, 2)
	second.load(ap.Client)
	w.expectCount(ap, 2, "covey_shield_fetches_total", "outcome=hit")
	w.expectCount(ap, 7, "covey_shield_page_objects_total")
}

func TestAShieldsHintsReachTheFirstVisitor(t *testing.T) {
	w := start(t, 1, nil)
	p, near := newPage("/page", 2), w.us.Via(w.us.Edge(0), scenario.H2C)
	w.warm(p, near)
	w.us.Await("the shield has hints", func() bool { return len(near.Get(p.path, navigating).Interim) > 0 })
	origin := w.us.Barrier()
	w.Origin.Handle(p.path, scenario.After(origin, ok("page", fresh, asHTML)))
	call := w.eu.Via(w.eu.Edge(0), scenario.H2C).Go(p.path, navigating, "Cache-Control: no-cache")
	w.eu.Await("hints are sent", func() bool { return w.eu.Metric("covey_early_hints_total") == 1 })
	origin.Open()
	if r := call.Finish().Expect(200, "page"); len(r.Interim) != 1 || len(r.Interim[0].Header["Link"]) != 2 {
		t.Errorf("the 1xx responses are %v", r.Interim)
	}
}

func TestAPagesTransferIsBounded(t *testing.T) {
	w := start(t, 1, func(cfg *config.Config) {
		if noPrefetch(cfg); cfg.Region == "eu" {
			cfg.Memory = 16 << 20 // A page may take a sixteenth.
		}
	})
	p := newPage("/page", 5)
	p.padding = strings.Repeat(" ", 300<<10)
	w.warm(p, w.us.Client)
	w.eu.Get(p.path, navigating)
	w.awaitPages(w.eu, 1)
	w.expectCount(w.eu, 3, "covey_shield_page_objects_total")
	p.load(w.eu.Client)
}

func TestAShieldThatLacksAPurgeSendsNoPage(t *testing.T) {
	w := start(t, 1, noPrefetch)
	p := newPage("/page", 3)
	w.warm(p, w.us.Client)
	w.Way("us", "eu").Hang()
	p.padding = "new"
	for _, script := range p.scripts {
		w.Origin.Reply(script, script+p.padding, fresh)
	}
	purged := make(chan struct{})
	go func() {
		defer close(purged)
		w.purge(byTag("scripts"))
	}()
	w.eu.Await("eu has applied the purge", func() bool { return w.eu.Metric("covey_cluster_purges_applied_total") >= 1 })
	p.view(w.eu.Client)
	w.expectCount(w.eu, 0, "covey_shield_page_objects_total")
	w.Heal("us")
	<-purged
}

func TestAPageLeavesOutWhatTheRegionHasJustWritten(t *testing.T) {
	w := start(t, 1, noPrefetch)
	p := newPage("/page", 3)
	w.warm(p, w.us.Client)
	w.Way("us", "eu").Hang()
	w.Origin.Reply(p.scripts[0], "new", fresh)
	w.eu.Do("PUT", p.scripts[0], nil).ExpectStatus(200)
	w.eu.Get(p.path, navigating)
	w.eu.Get(p.scripts[0], "Referer: "+w.eu.URL(p.path)).Expect(200, "new")
}
