package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/serve/fastpath"
)

// WaysIn returns what the public listeners call, so that a hit can be measured without a socket.
func (e *Edge) WaysIn() (fastpath.Func, http.HandlerFunc) {
	return e.hitHook(fromClient), func(w http.ResponseWriter, r *http.Request) { e.handle(w, r, fromClient) }
}
