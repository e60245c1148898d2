package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster"
	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// exchange is one request on its way through the steps of path.go.
type exchange struct {
	request
	result
	edge *Edge
	w    http.ResponseWriter // nil for a fetch that no client waits for
	r    *http.Request

	// entry is the response to deliver or, until the origin has answered, the one to revalidate.
	entry *store.Entry
	// flight is the fetch that the request has joined. If streaming is set, entry's body is read from it.
	flight    *fill.Flight
	streaming bool
	// compressAs is the coding to give a streaming body on its way out.
	compressAs httpcache.Coding
	// firstSlice is ready before the headers of a sliced object go out.
	firstSlice *slice
	// own holds the origin's fields that are for this client alone.
	own http.Header

	holder cluster.Peer
	// Each of these is tried once.
	awaitedPull, located bool
	upload               *upload
	// saidWorking is set once the entry edge knows that this one is alive.
	saidWorking bool
	// awaitedHints is an inquiry whose hints the client has not had yet.
	awaitedHints *inquiry
	capture      *capture

	// prefetching is set for a request made in a browser's stead. How the origin turns it away says nothing of how
	// it would treat the browser.
	prefetching bool
	// unkept is set if the response could be stored but is not worth it, and tookOver if a prefetch had asked for it.
	unkept, tookOver bool

	// What earlier rounds have taught.
	rounds        int
	varyNames     string
	alone         bool // another's fetch is no use
	unconditional bool // the stored validators are no use
}

func (e *Edge) newExchange(w http.ResponseWriter, r *http.Request, fromPeer bool) *exchange {
	now := store.Now()
	x := &exchange{edge: e, w: w, r: r, request: request{
		settings: e.settings.Load(), method: r.Method, host: r.Host, target: originForm(r), protocol: r.Proto,
		fields: httpcache.Header(r.Header), hasBody: hasBody(r), fromPeer: fromPeer, began: now, now: now,
	}}
	if !fromPeer {
		dropConnectionOptions(r.Header)
	}
	x.findSender(r.RemoteAddr, r.TLS != nil)
	// A hop cannot say that there is no host, so the holder would tell the origin another.
	x.located = x.host == "" || x.host[0] == ':'
	return x
}

// hasBody is false for a GET or HEAD of unknown length on HTTP/3, where that is how one without a body looks.
// Should it have one, the origin never sees it.
func hasBody(r *http.Request) bool {
	if r.ContentLength < 0 && r.ProtoMajor == 3 {
		return r.Method != http.MethodGet && r.Method != http.MethodHead
	}
	return r.ContentLength != 0
}

func (x *exchange) leaveFlight() {
	if x.flight != nil {
		x.flight.Leave()
		x.flight, x.streaming = nil, false
	}
}

// finish runs once for each request, however it ended.
func (x *exchange) finish() {
	x.leaveFlight()
	x.firstSlice.close()
	x.upload.stop()
	x.endCapture()
	if x.edge.accessLog != nil && x.w != nil {
		x.contentType = x.w.Header().Get("Content-Type")
	}
	x.edge.observe(&x.request, &x.result)
}
