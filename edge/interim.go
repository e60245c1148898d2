package edge

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"

	"github.com/covey-cdn/covey/edge/internal/peer"
)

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
	if x.w != nil && x.status == 0 && x.r.ProtoAtLeast(1, 1) {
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
	i.x.cleanResponse(header)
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

// sayWorking tells the entry edge, once, that this request is waiting for the origin.
func (x *exchange) sayWorking() {
	if x.fromPeer && !x.saidWorking && x.status == 0 {
		x.saidWorking = true
		peer.SayWorking(x.w)
	}
}
