package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/cluster/membership"
	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/sliced"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// attempt is a request's dealings with the cache, whether or not a client waits: what it has found, joined and learned.
type attempt struct {
	request.Request
	request.Result
	edge *Edge
	// waiting is the client, or nil in the background.
	waiting *downstream

	// entry is the response to deliver or, until the origin has answered, the one to revalidate.
	entry *store.Entry
	// held has a reference to entry, unless flight does.
	held store.Held
	// own holds the origin's fields that are for this request alone.
	own http.Header
	// flight is the fetch that the request has joined. If streaming is set, entry's body is read from it.
	flight    *fill.Flight
	streaming bool
	// claim is that of the fetch which the request is running.
	claim *cluster.Claim
	// unadmitted is set if the response could be stored but is not worth it, and tookOver if a prefetch had asked for it.
	unadmitted, tookOver bool

	// What earlier rounds have taught.
	alone          bool // another's fetch is no use
	unconditional  bool // the stored validators are no use
	awaitedPull    bool
	located        bool // the holder has been sought, as it is only once
	holderDeclined bool // the holder would not store the response, and has left the fetch to this edge
	rounds         int
	varyNames      string
}

// exchange is a client's request on its way through the steps of path.go.
type exchange struct {
	attempt
	downstream
	header request.HeaderMap

	holder  membership.Peer
	upload  *upload
	slices  sliced.Body
	capture *pages.Capture
	// compressAs is the coding to give a streaming body on its way out.
	compressAs httpcache.Coding
	// askedForRange is set once the origin has been left a Range that the stored response could not answer.
	askedForRange bool
	// handedBack is set if this edge, as the holder, has left the fetch to the entry edge.
	handedBack bool
}

func (e *Edge) exchangeFor(w http.ResponseWriter, r *http.Request, q request.Request) *exchange {
	x := &exchange{attempt: attempt{edge: e, Request: q}}
	x.downstream, x.waiting = downstream{w: w, r: r, request: &x.Request, result: &x.Result, views: e.pages}, &x.downstream
	return x
}

// A sender is who a request comes from.
type sender uint8

const (
	fromClient sender = iota
	fromPeer
	fromRegion
)

// handle takes a request through the steps.
func (e *Edge) handle(w http.ResponseWriter, r *http.Request, from sender) {
	now := store.Now()
	x := e.exchangeFor(w, r, request.Request{
		Settings: e.settings.Load(), Method: r.Method, Host: r.Host, Target: request.OriginForm(r), Protocol: r.Proto,
		Fields: httpcache.Header(r.Header), HasBody: hasBody(r), FromPeer: from != fromClient, FromRegion: from == fromRegion, Began: now, Now: now,
	})
	if from == fromClient {
		request.DropConnectionOptions(r.Header)
	}
	x.FindSender(r.RemoteAddr, r.TLS != nil)
	// A hop cannot say that there is no host, so the holder would tell the origin another.
	x.located = x.Host == "" || x.Host[0] == ':'
	x.run()
}

// hasBody is false for a GET or HEAD of unknown length on HTTP/3, where that is how one without a body looks.
// Should it have one, the origin never sees it.
func hasBody(r *http.Request) bool {
	if r.ContentLength < 0 && r.ProtoMajor == 3 {
		return r.Method != http.MethodGet && r.Method != http.MethodHead
	}
	return r.ContentLength != 0
}

// finish runs once for each request, however it ended.
func (x *exchange) finish() {
	x.leaveFlight()
	x.held.Release()
	x.slices.Close()
	x.upload.stop()
	x.edge.pages.EndCapture(&x.Request, x.capture)
	if x.edge.accessLog != nil || x.edge.tail.Watched() {
		x.ContentType = x.w.Header().Get("Content-Type")
	}
	if !x.handedBack { // Otherwise the miss would count twice.
		x.edge.observer.observe(&x.Request, &x.Result)
	}
}
