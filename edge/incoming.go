package edge

import (
	"io"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
)

type readCloser struct {
	io.Reader
	io.Closer
}

// cleanResponse removes from an origin's header what must reach neither the store nor a client.
func (x *exchange) cleanResponse(h http.Header) {
	httpcache.DropHopByHop(h)
	peer.DropFields(h)
	delete(h, "Alt-Svc") // It would lead browsers past the edge.
	delete(h, "Trailer") // Trailers that can come are announced anew.
	if x.outcome != outcomeBypass && x.rule.StripCookies {
		delete(h, "Set-Cookie")
		delete(h, "Set-Cookie2")
	}
}
