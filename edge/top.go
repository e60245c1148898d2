package edge

import (
	"io"
	"net/http"
	"time"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/internal/top"
)

// This file joins package top to the steps. A request counts at the edge that its client reached, and the origin's
// work at the edge that asked, so nothing counts twice however far a request goes.

// reasonBackground is the reason for an origin request that no client waits for.
const reasonBackground = "background"

// countClient counts a request that has entered the cluster here.
func (ob *observer) countClient(q *request.Request, r *request.Result, took time.Duration) {
	t := top.Request{Took: took, Counts: top.Counts{top.Requests: 1, top.Bytes: r.Sent}}
	if r.Outcome != request.Hit {
		t.Reason = r.Reason()
	}
	switch r.Final() {
	case request.Hit, request.Stale, request.Revalidated:
		t.Counts[top.Hits] = 1
	}
	if r.Status >= http.StatusInternalServerError || r.Outcome == request.Failed {
		t.Counts[top.Errors] = 1
	}
	ob.count(q, &t, &r.Attempts)
}

// countOrigin counts the origin's work for a request that is counted elsewhere, or nowhere.
func (ob *observer) countOrigin(q *request.Request, attempts *origin.Attempts, reason string) {
	ob.count(q, &top.Request{Reason: reason}, attempts)
}

func (ob *observer) count(q *request.Request, t *top.Request, attempts *origin.Attempts) {
	t.Counts[top.OriginRequests], t.Counts[top.OriginTime] = int64(attempts.Count), int64(attempts.Took)
	t.Site, t.Host, t.Target, t.Client, t.Fields = q.Settings.Counts[q.Site], q.Host, q.Target, q.Client, q.Fields
	if q.Site != nil {
		t.Target = q.OriginTarget()
	}
	ob.edge.top.Count(t)
}

// receivedBody counts the bytes of an origin's response.
type receivedBody struct {
	io.ReadCloser
	site *top.Site
}

func (b receivedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.site.Received(n)
	return n, err
}

// ReadArrived keeps the fill's shortcut for a body that is there already.
func (b receivedBody) ReadArrived(p []byte) (n int) {
	if body, polls := b.ReadCloser.(fill.Poller); polls {
		n = body.ReadArrived(p)
		b.site.Received(n)
	}
	return n
}
