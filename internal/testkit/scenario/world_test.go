package scenario_test

import (
	"testing"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/testkit/scenario"
)

func TestWorldHasItsDelay(t *testing.T) {
	const roundTrip = 40 * time.Millisecond
	w := scenario.StartWorld(t, scenario.WorldSetup{RoundTrip: roundTrip})
	began := time.Now()
	reply, err := w.In("eu").Edge(0).Purge(t.Context(), &api.PurgeRequest{Purges: []*api.Purge{{Kind: api.PurgeKind_PURGE_KIND_ALL}}})
	if took := time.Since(began); err != nil || len(reply.Regions) != 3 || took < roundTrip {
		t.Errorf("a purge took %v: %v, %v", took, reply, err)
	}
}
