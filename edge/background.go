package edge

import (
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// joinInBackground starts a flight that no client waits for, though clients may join it. If there is one already, it
// does not lead. A leader must call leadInBackground.
func (f fetch) joinInBackground() (leads bool, err error) {
	if f.flight, leads, err = f.edge.fills.Join(f.flightKey(), f.Now, f.joinable); !leads {
		f.leaveFlight()
		f.held.Release()
	}
	return leads, err
}

// leadInBackground leads f.flight to its end. The caller must release the result's entry.
func (f fetch) leadInBackground() (result fill.Result) {
	defer f.held.Release()
	defer f.leaveFlight()
	defer func() {
		if result.Entry != nil && !result.Entry.Retain() {
			result.Entry = nil
		}
		f.flight.Publish(fill.Result{Err: fill.ErrAbandoned})
		if cause := recover(); cause != nil {
			f.edge.log.Error("panic in a background fetch", "name", f.Name, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	if f.storedMeanwhile() {
		return result
	}
	result, unshared := f.run()
	if unshared != nil {
		unshared.Body.Close()
	}
	if f.streaming {
		result.Entry, result.Err = f.flight.WaitWhole(f.edge.life)
	}
	if result.Err != nil {
		f.logFailure("background fetch failed", result.Err)
	}
	return result
}

// backgroundFetcher is all that packages pages and refresh can ask of the edge.
type backgroundFetcher struct{ edge *Edge }

func (b backgroundFetcher) Request(scheme, name string, header http.Header) *request.Request {
	now, slash := store.Now(), max(strings.IndexByte(name, '/'), 0)
	q := &request.Request{
		Settings: b.edge.settings.Load(), Method: http.MethodGet, Scheme: scheme, Host: name[:slash], Target: name[slash:],
		Fields: httpcache.Header(header), Background: true, Began: now, Now: now,
	}
	if b.edge.identify(q) != nil || q.Name != name || q.Bypass() != "" || !q.Fetchable() {
		return nil
	}
	return q
}

func (b backgroundFetcher) Renew(q *request.Request, entry *store.Entry, varyNames string) (func() fill.Result, error) {
	f := fetch{attempt: &attempt{edge: b.edge, Request: *q, entry: entry, varyNames: varyNames}}
	if leads, err := f.joinInBackground(); !leads {
		return nil, err
	}
	if !f.held.Add(entry) {
		f.entry = nil
	} else if state := b.edge.store.State(entry, f.Now); state.TTL > 0 {
		f.MaxAge = state.Age / 2 // A shield most likely has this very copy.
	}
	return func() fill.Result {
		result := f.leadInBackground()
		result.Entry.Release()
		return result
	}, nil
}

func (b backgroundFetcher) Prefetch(q *request.Request) func() (fill.Result, bool) {
	f := fetch{attempt: &attempt{edge: b.edge, Request: *q}, prefetch: true}
	if leads, _ := f.joinInBackground(); !leads {
		return nil
	}
	return func() (fill.Result, bool) {
		result := f.leadInBackground()
		return result, f.unadmitted
	}
}

// revalidateBehind refreshes x.entry with no client waiting, unless that is under way.
func (x *exchange) revalidateBehind() {
	if x.Demands.OnlyIfCached || x.Demands.NoStore {
		return
	}
	q, header := x.Request, x.r.Header.Clone()
	httpcache.DropConditions(header)
	if q.Method, q.Fields, q.Ranged = http.MethodGet, httpcache.Header(header), false; !q.MayFill() {
		return
	}
	if run, _ := (backgroundFetcher{x.edge}).Renew(&q, x.entry, x.varyNames); run != nil {
		go run()
	}
}
