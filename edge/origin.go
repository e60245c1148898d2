package edge

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

var errNoRoute = errors.New("no route leads to an origin")

// askOrigin sends a request to the origins that q's routes choose, and cleans the response's header.
func (e *Edge) askOrigin(ctx context.Context, q *request.Request, req *http.Request) (*http.Response, error) {
	req = req.WithContext(ctx)
	pool, move := q.Direct(req)
	if pool == nil {
		return nil, errNoRoute
	}
	e.cluster.OriginRequested()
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
		q.CleanResponse(resp.Header)
	} else if asked := req.Header.Get("Upgrade"); asked == "" || !strings.EqualFold(asked, resp.Header.Get("Upgrade")) {
		resp.Body.Close()
		return nil, errUnaskedSwitch
	}
	if _, dated := resp.Header["Date"]; !dated {
		resp.Header.Set("Date", httpcache.FormatDate(store.Now().Std()))
	}
	return resp, nil
}

func (e *Edge) askForSlices(q *request.Request, req *http.Request) (*http.Response, error) {
	return e.askOrigin(origin.ForVersion(e.life, req.Header.Get("If-Range")), q, req)
}

// askOrigin also passes 1xx responses on to the client.
func (x *exchange) askOrigin(ctx context.Context, req *http.Request) (*http.Response, error) {
	interim := x.openInterim()
	defer interim.close()
	return x.edge.askOrigin(interim.traced(ctx), &x.Request, req)
}

// AskForSlices does not end when this client leaves, since others may read them.
func (x *exchange) AskForSlices(_ *request.Request, req *http.Request) (*http.Response, error) {
	return x.askOrigin(origin.ForVersion(x.edge.life, req.Header.Get("If-Range")), req)
}

// maxInterim bounds the 1xx responses passed on for one request.
const maxInterim = 16

// interim passes the next hop's 1xx responses to the client. They arrive on the transport's goroutine, and
// possibly after the handler has moved on.
type interim struct {
	x    *exchange
	mu   sync.Mutex
	left int
}

func (x *exchange) openInterim() *interim {
	i := &interim{x: x}
	if x.Status == 0 && x.r.ProtoAtLeast(1, 1) {
		i.left = maxInterim
	}
	i.passOnHints()
	return i
}

func (i *interim) close() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.left = 0
}

func (i *interim) traced(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
		i.send(status, http.Header(h))
		return nil
	}})
}

func (i *interim) send(status int, header http.Header) {
	i.mu.Lock()
	defer i.mu.Unlock()
	// The HTTP/2 servers send their own 100 when the body is first read.
	if i.left == 0 || status == http.StatusContinue && i.x.r.ProtoMajor == 2 {
		return
	}
	i.left--
	i.x.CleanResponse(header)
	sendInterim(i.x.w, status, header)
}

// sendInterim sends a 1xx response with just these fields, and leaves the final response's as they were.
func sendInterim(w http.ResponseWriter, status int, header http.Header) {
	h := w.Header()
	final := maps.Clone(h)
	clear(h)
	maps.Copy(h, header)
	w.WriteHeader(status)
	clear(h)
	maps.Copy(h, final)
}

// SayWorking tells the entry edge, once, that this request is waiting for the origin.
func (x *exchange) SayWorking() {
	if x.FromPeer && !x.saidWorking && x.Status == 0 {
		x.saidWorking = true
		peer.SayWorking(x.w)
	}
}

// beginView begins a navigation's page view. HTTP/1.1 gets no hints: there browsers ignore a 103, and some other
// clients take it for the response.
func (x *exchange) beginView() {
	if x.awaitedHints = x.edge.pages.Begin(&x.Request, x.r.ProtoMajor >= 2); x.awaitedHints != nil {
		x.sendHints()
	}
}

func (x *exchange) sendHints() {
	if links := x.edge.pages.Hints(&x.Request, x.awaitedHints); links != nil {
		sendInterim(x.w, http.StatusEarlyHints, http.Header{"Link": links})
		x.awaitedHints = nil
	}
}

// passOnHints sends the hints that arrive while the request waits for a peer or the origin.
func (i *interim) passOnHints() {
	x := i.x
	if i.left == 0 || x.awaitedHints == nil {
		return
	}
	x.awaitedHints.WhenAnswered(func() {
		i.mu.Lock()
		defer i.mu.Unlock()
		if i.left > 0 && x.awaitedHints != nil {
			x.sendHints()
			x.awaitedHints = nil
		}
	})
}
