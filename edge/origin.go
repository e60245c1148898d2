package edge

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/cluster/shield"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

var errNoRoute = errors.New("no route leads to an origin")

// askUpstream is the one way out of the cluster for a request whose response may be stored: a fill, a revalidation,
// slices, a table's load, or the rest of a body that broke off. It leads to the site's shield if that can answer.
func (e *Edge) askUpstream(ctx context.Context, q *request.Request, req *http.Request, waiting *downstream) (*http.Response, error) {
	if side := (shieldSide{e}); side.takes(q, req) {
		if resp, err := side.ask(ctx, q, req, waiting); resp != nil || err != nil {
			return resp, err
		}
	}
	return e.askOrigin(ctx, q, req, waiting)
}

// askOrigin sends a request to the origins that q's routes choose, and cleans the response's header. If a client
// waits, it gets the 1xx responses.
func (e *Edge) askOrigin(ctx context.Context, q *request.Request, req *http.Request, waiting *downstream) (*http.Response, error) {
	if waiting != nil {
		interim := waiting.openInterim()
		defer interim.close()
		ctx = interim.traced(ctx)
	}
	var attempts origin.Attempts
	defer e.noteAttempts(q, &attempts, waiting)
	req = req.WithContext(origin.CountingAttempts(ctx, &attempts))
	pool, move := q.Direct(req)
	if pool == nil {
		return nil, errNoRoute
	}
	e.cluster.Reports.OriginRequested()
	req.Header[request.IDField] = []string{requestID(q, waiting)}
	if q.Site.ESI {
		req.Header.Set("Surrogate-Capability", esi.Capability)
	}
	if move != nil {
		req = move.UndoingHints(req)
	}
	resp, err := pool.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	if move != nil {
		move.Undo(resp.Header)
	}
	if resp.StatusCode != http.StatusSwitchingProtocols {
		if q.CleanResponse(resp.Header); resp.Body != http.NoBody {
			resp.Body = receivedBody{resp.Body, q.Settings.Counts[q.Site]}
		}
	} else if asked := req.Header.Get("Upgrade"); asked == "" || !strings.EqualFold(asked, resp.Header.Get("Upgrade")) {
		resp.Body.Close()
		return nil, errUnaskedSwitch
	}
	if _, dated := resp.Header["Date"]; !dated {
		resp.Header.Set("Date", httpcache.FormatDate(store.Now().Std()))
	}
	return resp, nil
}

// requestID gives all that is asked of the origin for one client's request the same ID.
func requestID(q *request.Request, waiting *downstream) string {
	if waiting == nil {
		return q.IDForOrigin()
	}
	u := &waiting.result.Upstream
	if u.RequestID == "" {
		u.RequestID = q.IDForOrigin()
	}
	return u.RequestID
}

// noteAttempts adds to the result of the request that waits, which is counted once its reason is known.
func (e *Edge) noteAttempts(q *request.Request, attempts *origin.Attempts, waiting *downstream) {
	switch {
	case attempts.Count == 0:
	case waiting == nil:
		e.observer.countOrigin(q, attempts, reasonBackground)
	default:
		r := waiting.result
		r.Attempts = origin.Attempts{Count: r.Attempts.Count + attempts.Count, Took: r.Attempts.Took + attempts.Took, Last: attempts.Last}
		r.Upstream.Origin, r.Upstream.OriginTime = attempts.Last, r.Upstream.OriginTime+attempts.Took
	}
}

// askOrigin is for a request whose response is this client's alone.
func (x *exchange) askOrigin(ctx context.Context, req *http.Request) (*http.Response, error) {
	return x.edge.askOrigin(ctx, &x.Request, req, x.waiting)
}

// sliceOrigin is where slices come from. Its requests do not end when a client leaves, since others may read them.
type sliceOrigin struct{ *attempt }

func (s sliceOrigin) AskForSlices(q *request.Request, req *http.Request) (*http.Response, error) {
	ctx := origin.ForVersion(s.edge.life, req.Header.Get("If-Range"))
	resp, err := s.edge.askUpstream(ctx, q, req, s.waiting)
	if err != nil || resp.StatusCode == http.StatusPartialContent {
		return resp, err
	}
	if _, fromShield := resp.Body.(*shield.Body); !fromShield {
		return resp, nil
	}
	// The shield's version may be the older one, if this one came while it was bypassed.
	resp.Body.Close()
	return s.edge.askOrigin(ctx, q, req, s.waiting)
}
