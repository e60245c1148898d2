package edge

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/feature/esi"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
)

// forward sends the client's own request to the origin, with its body and trailers.
func (x *exchange) forward() (*http.Response, error) {
	req := x.OriginRequest()
	req.RemoteAddr = x.r.RemoteAddr // by which the steps of a sign-in find one connection
	if esi.ExpectsShell(&x.Request) {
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
		x.upload = &upload{from: &x.downstream}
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
	from    *downstream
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
	n, err := u.from.r.Body.Read(p)
	if errors.Is(err, io.EOF) {
		for name := range u.trailer {
			if !request.ClaimsForwarding(name) {
				u.trailer[name] = u.from.r.Trailer[name]
			}
		}
		u.ended.Store(true)
	}
	return n, err
}

// Arrived reports whether the body can be read to its end without waiting.
func (u *upload) Arrived() bool {
	body, tells := u.from.r.Body.(interface{ Arrived() bool })
	return tells && body.Arrived()
}

// AllowSilence lifts client_timeout from the body.
func (u *upload) AllowSilence() {
	if body, can := u.from.r.Body.(interface{ AllowSilence() }); can {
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
		_ = http.NewResponseController(u.from.w).SetReadDeadline(time.Now())
		time.Sleep(time.Millisecond)
	}
	defer u.mu.Unlock()
	u.stopped = true
}
