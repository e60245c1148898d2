package local

import (
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/run/admin"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestClusterChangesAreCompleteOnReturn(t *testing.T) {
	ctx, cfg := t.Context(), config.Default()
	cfg.Origin, cfg.DataDir = []config.Origin{{Scheme: "http", Host: "127.0.0.1:1"}}, t.TempDir()
	c, err := Start(ctx, &cfg, 2, slog.New(slog.DiscardHandler))
	must(t, err)
	defer c.Close()

	must(t, c.DrainEdge(ctx, c.Edges()[0]))
	must(t, c.KillCoordinator())
	must(t, c.StartCoordinator(ctx))
	_, err = c.AddEdge(ctx)
	must(t, err)

	addr, err := c.ServeAdmin(freePort)
	must(t, err)
	client, err := admin.NewClient(addr, "")
	must(t, err)
	result, err := client.Purge(ctx, admin.Purge{All: true})
	if err != nil || !result.Durable || !slices.Equal(result.Acknowledged, []string{"e2", "e3"}) {
		t.Errorf("purge: %+v, %v", result, err)
	}
	resp, err := http.Get("http://" + addr + "/metrics")
	must(t, err)
	defer resp.Body.Close()
	metrics, _ := io.ReadAll(resp.Body)
	for _, want := range []string{`covey_cluster_linked{node="e2"} 1`, `covey_cluster_linked{node="e3"} 1`, `covey_coordinator_leader{node="coordinator"} 1`} {
		if !strings.Contains(string(metrics), want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}
