package table_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/covey-cdn/covey/internal/config"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestLoadsOnceForAllRegions(t *testing.T) {
	w := scenario.StartWorld(t, scenario.WorldSetup{Regions: []string{"us", "eu"}, Edges: 2, Configure: func(cfg *config.Config) {
		cfg.Shield, cfg.Rules = "us", []config.Rule{tableRule(itemsPath)}
	}})
	us, eu := w.In("us"), w.In("eu")
	for _, e := range eu.Cluster.Edges() {
		client, path := eu.Via(e, scenario.HTTP1), "/ready?"
		eu.Await("the shield is in use", func() bool {
			path += "a"
			return strings.HasSuffix(client.Get(path).Header.Get("Cache-Status"), "shield=pass")
		})
	}
	serveItems(us, 7).rowCap = 3
	us.Get(row(1)).Expect(http.StatusOK, named(1, "old"))
	loading := w.Origin.Count(itemsPath)
	eu.Get(row(7)).Expect(http.StatusOK, named(7, "old")).ExpectCache("stored", "detail=table")
	eu.Get(row(2)).Expect(http.StatusOK, named(2, "old")).ExpectCache("hit").ExpectHeader("Covey-Tags", "")
	w.Origin.ExpectCount(itemsPath, loading)

	rename(eu.Client, 2, "new").Finish().Expect(http.StatusNoContent, "")
	eu.Get(row(2)).Expect(http.StatusOK, named(2, "new"))
	us.Await("the write has reached the shield", func() bool { return us.Get(row(2)).Body == named(2, "new") })
}
