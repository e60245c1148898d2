package edge

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
)

// maxInterim bounds the 1xx responses passed on for one request.
const maxInterim = 16

// interim passes the next hop's 1xx responses to the client. They arrive on the transport's goroutine, and
// possibly after the handler has moved on.
type interim struct {
	d    *downstream
	mu   sync.Mutex
	left int
}

func (d *downstream) openInterim() *interim {
	i := &interim{d: d}
	if d.result.Status == 0 && d.r.ProtoAtLeast(1, 1) {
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
	if i.left == 0 || status == http.StatusContinue && i.d.r.ProtoMajor == 2 {
		return
	}
	i.left--
	i.d.request.CleanResponse(header)
	sendInterim(i.d.w, status, header)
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

// beginView begins a navigation's page view. HTTP/1.1 gets no hints: there browsers ignore a 103, and some other
// clients take it for the response.
func (d *downstream) beginView() {
	if d.awaitedHints = d.views.Begin(d.request, d.r.ProtoMajor >= 2); d.awaitedHints != nil {
		d.sendHints()
	}
}

func (d *downstream) sendHints() {
	if links := d.views.Hints(d.request, d.awaitedHints); links != nil {
		sendInterim(d.w, http.StatusEarlyHints, http.Header{"Link": links})
		d.awaitedHints = nil
	}
}

// passOnHints sends the hints that arrive while the request waits for a peer or the origin.
func (i *interim) passOnHints() {
	d := i.d
	if i.left == 0 || d.awaitedHints == nil {
		return
	}
	d.awaitedHints.WhenAnswered(func() {
		i.mu.Lock()
		defer i.mu.Unlock()
		if i.left > 0 && d.awaitedHints != nil {
			d.sendHints()
			d.awaitedHints = nil
		}
	})
}
