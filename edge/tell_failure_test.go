package edge

import (
	"context"
	"net/http/httptest"
	"testing"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// An edge ends its fetches a moment before it cuts other regions off, which no scenario can be sure to meet.
func TestAStoppingEdgeDoesNotTellARegionThatTheOriginFailed(t *testing.T) {
	life, end := context.WithCancel(t.Context())
	defer end()
	w := httptest.NewRecorder()
	x := (&Edge{life: life}).exchangeFor(w, nil, request.Request{})
	for _, want := range []string{peer.OriginBroken, peer.OriginUnreachable} {
		x.tellFailure(context.Canceled)
		if got := w.Header().Get(peer.FailedField); got != want {
			t.Errorf("the region is told %q, want %q", got, want)
		}
		end()
	}
}
