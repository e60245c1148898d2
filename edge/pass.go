package edge

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// forward sends the client's own request to the origin, with its body and trailers.
func (x *exchange) forward() (*http.Response, error) {
	req := x.OriginRequest()
	req.RemoteAddr = x.r.RemoteAddr // by which the steps of a sign-in find one connection
	if x.expectsShell() {
		httpcache.DropConditions(req.Header)
		req.Header.Set("Accept-Encoding", x.OfferedCoding().String())
	}
	if httpcache.HasMember(httpcache.Value(x.Fields, "Te"), "trailers") {
		req.Header.Set("Te", "trailers")
		req.Header.Set("Connection", "te")
	}
	if protocol := x.Upgrade(); protocol != "" {
		req.Header.Set("Upgrade", protocol)
		req.Header.Set("Connection", "Upgrade")
	}
	if !x.HasBody || !x.r.ProtoAtLeast(1, 1) {
		delete(req.Header, "Expect") // RFC 9110 §10.1.1
	}
	x.restoreIfMatch(req.Header)
	if x.HasBody {
		x.upload = &upload{x: x}
		req.Body, req.ContentLength = x.upload, x.r.ContentLength
		if len(x.r.Trailer) > 0 {
			// Only a chunked body can have trailers.
			req.Trailer, req.ContentLength = maps.Clone(x.r.Trailer), -1
			x.upload.trailer = req.Trailer
		}
	}
	if !httpcache.IsSafe(x.Method) && !httpcache.IsGRPC(x.Fields) {
		return x.awaitVerdict(req)
	}
	return x.askOrigin(x.r.Context(), req)
}

// upload is the client's body, which may go on being read after the origin has answered.
type upload struct {
	x       *exchange
	trailer http.Header
	ended   atomic.Bool

	mu      sync.Mutex // held during a read
	stopped bool
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.stopped {
		return 0, http.ErrBodyReadAfterClose
	}
	n, err := u.x.r.Body.Read(p)
	if errors.Is(err, io.EOF) {
		for name := range u.trailer {
			if !request.ClaimsForwarding(name) {
				u.trailer[name] = u.x.r.Trailer[name]
			}
		}
		u.ended.Store(true)
	}
	return n, err
}

// Arrived reports whether the body can be read to its end without waiting.
func (u *upload) Arrived() bool {
	body, tells := u.x.r.Body.(interface{ Arrived() bool })
	return tells && body.Arrived()
}

// AllowSilence lifts client_timeout from the body.
func (u *upload) AllowSilence() {
	if body, can := u.x.r.Body.(interface{ AllowSilence() }); can {
		body.AllowSilence()
	}
}

func (u *upload) Close() error { return nil }

func (u *upload) unfinished() bool { return u != nil && !u.ended.Load() }

// stop makes sure that nothing reads the body once the handler has returned.
func (u *upload) stop() {
	if !u.unfinished() {
		return
	}
	// The read may set a deadline of its own just after this one, so it is set until the read has ended.
	for !u.mu.TryLock() {
		_ = http.NewResponseController(u.x.w).SetReadDeadline(time.Now())
		time.Sleep(time.Millisecond)
	}
	defer u.mu.Unlock()
	u.stopped = true
}

// answerAlone gives the client an origin's response that is not shared.
func (x *exchange) answerAlone(resp *http.Response) step {
	if httpcache.IsError(resp.StatusCode) && x.standIn(resp.StatusCode) {
		resp.Body.Close()
		return deliver
	}
	// A fill asks without the client's conditions, so they are evaluated here.
	if (x.flight != nil || x.expectsShell()) && !mayBeShell(&x.Request, httpcache.Header(resp.Header)) {
		x.heedConditions(resp)
	}
	x.leaveFlight()
	if x.unkept {
		x.Outcome = request.Miss
	} else if !x.Bypassed {
		x.Outcome = request.Pass
	}
	if x.FromPeer && x.knownUncacheable() {
		x.w.Header().Set(peer.UncacheableField, "1")
	}
	if store.TakeTags(resp.Header); x.unkept {
		x.SetBrowserTTL(resp.Header)
	}
	x.capture = x.edge.pages.Passed(&x.Request, resp)
	// A fill's body does not end when the client leaves.
	body := resp.Body
	defer context.AfterFunc(x.r.Context(), func() { body.Close() })()
	return x.relay(resp)
}

// heedConditions makes a response a 304, if the client has it already.
func (x *exchange) heedConditions(resp *http.Response) {
	if httpcache.NotModified(x.Fields, resp.StatusCode, httpcache.Header(resp.Header)) {
		resp.Body.Close()
		httpcache.TrimForNotModified(resp.Header)
		x.Cache.ForwardStatus = resp.StatusCode
		*resp = http.Response{StatusCode: http.StatusNotModified, Header: resp.Header, Body: http.NoBody}
	}
}

// relay streams the next hop's response to the client, or the page that it is the shell of.
func (x *exchange) relay(resp *http.Response) step {
	defer resp.Body.Close()
	if !x.FromPeer && resp.StatusCode != http.StatusNotModified && mayBeShell(&x.Request, httpcache.Header(resp.Header)) {
		return assembly{x}.relayShell(resp)
	}
	return x.relayAsItIs(resp)
}

func (x *exchange) relayAsItIs(resp *http.Response) step {
	h := x.w.Header()
	maps.Copy(h, resp.Header)
	if len(resp.Trailer) > 0 {
		h.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(resp.Trailer)), ", "))
		delete(h, "Content-Length")
	}
	if x.upload.unfinished() && x.r.ProtoMajor == 1 {
		// Otherwise the server would swallow the rest of a body that the origin may still be reading.
		h.Set("Connection", "close")
	}
	x.sendHeader(resp.StatusCode, nil)
	if x.Method == http.MethodHead {
		return nil
	}
	if resp.ContentLength < 0 {
		// A feed's first event may be long in coming.
		if err := x.Flush(); err != nil {
			return x.abort(err)
		}
	}
	if err := fill.Relay(x, resp.Body, resp.ContentLength); err != nil {
		return x.abort(err)
	}
	for name, lines := range resp.Trailer {
		h[http.TrailerPrefix+name] = lines
	}
	return nil
}

var errUnaskedSwitch = errors.New("the origin switched protocols in a way that was not asked for")

// tunnel joins client and origin once they have agreed on WebSocket, until either closes or the edge does.
func (x *exchange) tunnel(resp *http.Response) step {
	defer resp.Body.Close()
	server, duplex := resp.Body.(io.ReadWriteCloser)
	protocol := resp.Header.Get("Upgrade")
	if !duplex {
		return x.originFailed(errUnaskedSwitch)
	}
	client, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		return x.originFailed(err)
	}
	defer client.Close()
	_ = client.SetDeadline(time.Time{})
	defer context.AfterFunc(x.edge.life, func() { client.Close(); server.Close() })()

	x.Status = resp.StatusCode
	h := resp.Header
	x.CleanResponse(h)
	h.Set("Connection", "Upgrade")
	h.Set("Upgrade", protocol)
	h.Add("Cache-Status", string(httpcache.Status{Forward: x.Cache.Forward}.Append(nil, x.edge.cacheName)))
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = h.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	if buffered.Flush() != nil {
		return nil
	}

	uploaded := make(chan struct{})
	go func() {
		defer close(uploaded)
		_, _ = io.Copy(server, buffered.Reader)
		server.Close()
	}()
	x.Sent, _ = io.Copy(client, server)
	client.Close()
	server.Close()
	<-uploaded
	return nil
}
