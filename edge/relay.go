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

	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/peer"
)

// forward sends the client's own request to the origin, with its body and trailers.
func (x *exchange) forward() (*http.Response, error) {
	req := x.originRequest()
	if httpcache.HasMember(httpcache.Value(x.fields, "Te"), "trailers") {
		req.Header.Set("Te", "trailers")
		req.Header.Set("Connection", "te")
	}
	if protocol := x.upgrade(); protocol != "" {
		req.Header.Set("Upgrade", protocol)
		req.Header.Set("Connection", "Upgrade")
	}
	if !x.hasBody || !x.r.ProtoAtLeast(1, 1) {
		delete(req.Header, "Expect") // RFC 9110 §10.1.1
	}
	x.restoreIfMatch(req.Header)
	if x.hasBody {
		x.upload = &upload{x: x}
		req.Body, req.ContentLength = x.upload, x.r.ContentLength
		if len(x.r.Trailer) > 0 {
			// Only a chunked body can have trailers.
			req.Trailer, req.ContentLength = maps.Clone(x.r.Trailer), -1
			x.upload.trailer = req.Trailer
		}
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
			if !claimsForwarding(name) {
				u.trailer[name] = u.x.r.Trailer[name]
			}
		}
		u.ended.Store(true)
	}
	return n, err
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
	if x.flight != nil && httpcache.NotModified(x.fields, resp.StatusCode, httpcache.Header(resp.Header)) {
		resp.Body.Close()
		httpcache.TrimForNotModified(resp.Header)
		x.cache.ForwardStatus = resp.StatusCode
		resp = &http.Response{StatusCode: http.StatusNotModified, Header: resp.Header, Body: http.NoBody}
	}
	x.leaveFlight()
	if x.unkept {
		x.outcome = outcomeMiss
	} else if x.outcome != outcomeBypass {
		x.outcome = outcomePass
	}
	if x.fromPeer && x.knownUncacheable() {
		x.w.Header().Set(peer.UncacheableField, "1")
	}
	takeTags(resp.Header)
	x.learnFromPassed(resp)
	return x.relay(resp)
}

// relay streams the next hop's response to the client.
func (x *exchange) relay(resp *http.Response) step {
	body := resp.Body
	defer body.Close()
	defer context.AfterFunc(x.r.Context(), func() { body.Close() })()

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
	if x.method == http.MethodHead {
		return nil
	}
	if resp.ContentLength < 0 {
		// A feed's first event may be long in coming.
		if err := x.Flush(); err != nil {
			return x.abort(err)
		}
	}
	if err := copyFlushing(x, body, resp.ContentLength); err != nil {
		return x.abort(err)
	}
	for name, lines := range resp.Trailer {
		h[http.TrailerPrefix+name] = lines
	}
	return nil
}
