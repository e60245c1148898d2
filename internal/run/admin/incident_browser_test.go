//go:build browser

package admin_test

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
	"github.com/covey-cdn/covey/internal/wait"
)

func TestDashboardNamesAnIncidentInChromium(t *testing.T) {
	s := scenario.Start(t, scenario.Setup{Edges: 3, Configure: func(cfg *config.Config) {
		cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	}})
	for n := range 60 {
		target, _ := scenario.IncidentRequest(n)
		path, _, _ := strings.Cut(target, "?")
		s.Origin.Handle(path, scenario.IncidentOrigin)
	}
	cfg := *s.Edge(0).Config
	cfg.Admin = "127.0.0.1:0"
	port, err := admin.Listen(&cfg, s.Edge(0).Metrics, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer port.Close()
	port.Attach(s.Edge(0))
	expect := admin.OpenDashboard(t, port)
	expect(`shown("#top-hint", "3 edges")`, "The last")

	const markup = "<img src=x onerror=alert(1)>"
	ctx, stop := context.WithCancel(t.Context())
	var traffic sync.WaitGroup
	defer traffic.Wait()
	defer stop()
	clients := []*scenario.Client{s.Client, s.Via(s.Edge(1), scenario.HTTP1), s.Via(s.Edge(2), scenario.HTTP1)}
	began := time.Now()
	traffic.Go(func() {
		n := 0
		for range wait.Ticks(ctx, time.Second/60) {
			target, client := scenario.IncidentRequest(n)
			clients[n%3].Get(target, "X-Forwarded-For: "+client, "User-Agent: "+markup)
			n++
		}
	})
	expect(`shown("#advice", "`+scenario.IncidentBot+`")`, scenario.IncidentBot)
	expect(`shown("#advice", "it says no-store")`, scenario.Host+"/search is ")
	expect(`shown("#top tbody tr", "/search")`, "no-store")
	expect(`shown("#clients tbody tr", "`+scenario.IncidentBot+`")`, "%")
	t.Logf("the path, client and reason were shown after %v", time.Since(began))
	expect(`shown("#figures")`, "Origin spared: requests")
	expect(`shown("#sites")`, "*")

	expect(`$("#top-by").value = "agent"; $("#top-by").dispatchEvent(new Event("change")); shown("#top", "<img")`, markup)
	expect(`"images: " + document.querySelectorAll("main img").length`, "images: 0")
}
