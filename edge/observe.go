package edge

import (
	"time"

	"github.com/covey-cdn/covey/edge/internal/accesslog"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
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
	// holder is the edge that a copy in the front tier came from, and holderCache its part of Cache-Status.
	holder      string
	holderCache httpcache.Status
	// contentType is set only for the access log.
	contentType string
}

// appendStatus appends the members of Cache-Status that the cluster adds here.
func (r *result) appendStatus(dst []byte, cacheName string) []byte {
	if r.holder != "" {
		dst = append(r.holderCache.Append(append(dst, cachePrefix...), r.holder), ", "...)
	}
	return r.cache.Append(dst, cacheName)
}

// observe is where every request ends, once.
func (e *Edge) observe(q *request, r *result) {
	e.record(q, r)
	e.unstored.note(q, r)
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

// record counts a request, and logs it at the edge where it entered the cluster.
func (e *Edge) record(q *request, r *result) {
	if q.fromPeer {
		e.metrics.countPeer(r)
		return
	}
	took := store.Now().Sub(q.began)
	e.metrics.countClient(r, took)
	if e.accessLog == nil {
		return
	}
	e.accessLog.Write(&accesslog.Line{
		Began: time.Now().Add(-took), Took: took,
		Client: q.client, Method: q.method, Scheme: q.scheme, Host: q.host, Path: q.target, Protocol: q.protocol,
		Status: r.status, Bytes: r.sent, Outcome: r.outcome.String(), Type: r.contentType,
		Dest:    httpcache.Value(q.fields, "Sec-Fetch-Dest"),
		Referer: httpcache.Value(q.fields, "Referer"),
		Agent:   httpcache.Value(q.fields, "User-Agent"),
	})
}
