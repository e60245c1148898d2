package edge

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/covey-cdn/covey/edge/internal/request"
)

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
