package edge

import (
	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// outcome is how a request was answered. Each request has exactly one.
type outcome uint8

const (
	outcomeError       outcome = iota // the origin failed, and nothing could stand in
	outcomeHit                        // fresh from the store
	outcomeStale                      // stale from the store, as the origin, a rule or the client allowed
	outcomeRevalidated                // from the store, once the origin had confirmed it
	outcomeMiss                       // fetched for the store
	outcomeCollapsed                  // from another request's fetch
	outcomePeer                       // relayed from the edge that holds the object
	outcomePass                       // from the origin, and not to be shared
	outcomeBypass                     // from the origin, because of the method, the request or a rule
	outcomeRefused                    // beyond a limit, malformed, or for an unknown host
	outcomeAbandoned                  // the client left before there was an answer
	outcomePlan                       // a page's plan
	outcomeCount
)

var outcomeNames = [outcomeCount]string{
	"error", "hit", "stale", "revalidated", "miss", "collapsed", "peer", "pass", "bypass", "refused", "abandoned", "plan",
}

func (o outcome) String() string { return outcomeNames[o] }

// result is what became of a request.
type result struct {
	outcome outcome
	// status is 0 if no response was begun, and sent counts the body's bytes.
	status int
	sent   int64
	cache  httpcache.Status
}

// observe is where every request ends, once.
func (e *Edge) observe(q *request, r *result) {
	if q.navigation {
		e.cluster.Viewed(q.name)
	}
	switch r.outcome {
	case outcomeHit, outcomeStale, outcomeRevalidated:
		e.cluster.Served(q.id, q.page, true)
	case outcomeMiss, outcomeCollapsed:
		e.cluster.Served(q.id, q.page, false)
	}
}
