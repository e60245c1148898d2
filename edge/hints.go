package edge

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/covey-cdn/covey/edge/internal/store"
)

// hintsLife is how long an edge sends a page's hints before the coordinator has confirmed them again.
const hintsLife = time.Minute

// hints are the Link field values of a page's 103.
type hints struct {
	links   []string
	learned store.Time
}

// wantsHints is false on HTTP/1.1, where browsers ignore a 103 and some other clients take it for the response.
func (x *exchange) wantsHints() bool { return x.site.EarlyHints && x.r.ProtoMajor >= 2 }

// sendHints sends a 103 if the inquiry has anything to say.
func (x *exchange) sendHints(i *inquiry) (sent bool) {
	h := i.hints.Load()
	if h == nil || len(h.links) == 0 || x.began.Sub(h.learned) > hintsLife {
		return false
	}
	links := make([]string, len(h.links))
	for n, link := range h.links {
		if path, sameHost := strings.CutPrefix(link, "<//"+x.host+"/"); sameHost && !strings.HasPrefix(path, "/") {
			link = "</" + path
		}
		links[n] = link
	}
	sendInterim(x.w, http.StatusEarlyHints, http.Header{"Link": links})
	x.edge.pages.hintResponses.Inc()
	x.edge.pages.hintLinks.Add(float64(len(links)))
	return true
}

// passOnHints sends the hints that arrive while the request waits for a peer or the origin.
func (i *interim) passOnHints() {
	x := i.x
	if i.left == 0 || x.awaitedHints == nil {
		return
	}
	context.AfterFunc(x.awaitedHints.answered, func() {
		i.mu.Lock()
		defer i.mu.Unlock()
		if i.left > 0 {
			x.sendHints(x.awaitedHints)
			x.awaitedHints = nil
		}
	})
}
