package edge

import (
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// unattended returns a GET that no client has sent, or nil if the settings do not cache that name.
func (e *Edge) unattended(scheme, name string, header http.Header) *exchange {
	r := (&http.Request{Method: http.MethodGet, Header: header}).WithContext(e.life)
	now, slash := store.Now(), max(strings.IndexByte(name, '/'), 0)
	x := &exchange{edge: e, r: r, request: request{
		settings: e.settings.Load(), method: r.Method, scheme: scheme, host: name[:slash], target: name[slash:],
		fields: httpcache.Header(header), began: now, now: now,
	}}
	if e.identify(&x.request) != nil || x.name != name || x.bypass() != "" {
		return nil
	}
	return x
}

// joinUnattended starts a flight that clients may join, unless there is one. A leader must call fetchUnattended.
func (x *exchange) joinUnattended() (leads bool, err error) {
	if x.flight, leads, err = x.edge.fills.Join(x.flightKey(), x.now, x.joinable); !leads {
		x.leaveFlight()
	}
	return leads, err
}

// fetchUnattended leads x.flight to its end.
func (x *exchange) fetchUnattended() (result fill.Result) {
	defer x.leaveFlight()
	defer func() {
		x.flight.Publish(fill.Result{Err: fill.ErrAbandoned})
		if cause := recover(); cause != nil {
			x.edge.log.Error("panic in a background fetch", "name", x.name, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	if x.storedMeanwhile() {
		return result
	}
	result, unshared := x.fetch()
	if unshared != nil {
		unshared.Body.Close()
	}
	if x.streaming {
		result.Entry, result.Err = x.flight.WaitWhole(x.edge.life)
	}
	if result.Err != nil {
		x.logFailure("background fetch failed", result.Err)
	}
	return result
}

// originInTrouble reports whether a fetch failed in a way that may pass.
func originInTrouble(result fill.Result) bool {
	return result.Err != nil || result.Status >= http.StatusInternalServerError || result.Status == http.StatusTooManyRequests
}
