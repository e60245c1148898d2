package edge

import (
	"context"
	"fmt"
	"net/http"
	"runtime/debug"

	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// warmedEdge is the edge as a warm.Edge.
type warmedEdge struct{ edge *Edge }

func (w warmedEdge) Ready() bool { return w.edge.serving.Load() && !w.edge.draining.Load() }

func (w warmedEdge) WhyUnstored(reason string) string {
	return unstoredReasons[httpcache.Refusal(reason)]
}

func (w warmedEdge) Objects(q *request.Request, header http.Header, start []byte) []string {
	return pages.Objects(q.Scheme, q.Host+q.Target, httpcache.Header(header), start)
}

func (w warmedEdge) Prepare(ctx context.Context, to http.ResponseWriter, q request.Request) (*request.Result, func() bool) {
	r := &http.Request{Method: q.Method, Header: q.Header()}
	x := w.edge.exchangeFor(to, r.WithContext(ctx), q)
	return &x.Result, func() (whole bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // It is never wrapped.
				w.edge.log.Error("panic while warming", "host", q.Host, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			}
		}()
		x.run()
		return true
	}
}
