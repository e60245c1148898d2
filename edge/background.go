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

// background is a fetch that no client waits for, though clients may join its flight.
type background struct{ attempt }

// join starts a flight, unless there is one. A leader must call lead.
func (b *background) join() (leads bool, err error) {
	if b.flight, leads, err = b.edge.fills.Join(b.flightKey(), b.Now, b.joinable); !leads {
		b.leaveFlight()
		b.held.Release()
	}
	return leads, err
}

// lead leads b.flight to its end. The caller must release the result's entry.
func (b *background) lead(prefetch bool) (result fill.Result) {
	defer b.held.Release()
	defer b.leaveFlight()
	defer func() {
		if result.Entry != nil && !result.Entry.Retain() {
			result.Entry = nil
		}
		b.flight.Publish(fill.Result{Err: fill.ErrAbandoned})
		if cause := recover(); cause != nil {
			b.edge.log.Error("panic in a background fetch", "name", b.Name, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
	}()
	if b.storedMeanwhile() {
		return result
	}
	result, unshared := fetch{&b.attempt, prefetch}.run()
	if unshared != nil {
		unshared.Body.Close()
	}
	if b.streaming {
		result.Entry, result.Err = b.flight.WaitWhole(b.edge.life)
	}
	if result.Err != nil {
		b.logFailure("background fetch failed", result.Err)
	}
	return result
}

// backgroundFetcher is all that packages pages and refresh can ask of the edge.
type backgroundFetcher struct{ edge *Edge }

func (f backgroundFetcher) Request(scheme, name string, header http.Header) *request.Request {
	now, slash := store.Now(), max(strings.IndexByte(name, '/'), 0)
	q := &request.Request{
		Settings: f.edge.settings.Load(), Method: http.MethodGet, Scheme: scheme, Host: name[:slash], Target: name[slash:],
		Fields: httpcache.Header(header), Background: true, Began: now, Now: now,
	}
	if f.edge.identify(q) != nil || q.Name != name || q.Bypass() != "" || !q.Fetchable() {
		return nil
	}
	return q
}

func (f backgroundFetcher) Renew(q *request.Request, entry *store.Entry, varyNames string) (func() fill.Result, error) {
	b := &background{attempt{edge: f.edge, Request: *q, entry: entry, varyNames: varyNames}}
	if leads, err := b.join(); !leads {
		return nil, err
	}
	if !b.held.Add(entry) {
		b.entry = nil
	}
	return func() fill.Result {
		result := b.lead(false)
		result.Entry.Release()
		return result
	}, nil
}

func (f backgroundFetcher) Prefetch(q *request.Request) func() (fill.Result, bool) {
	b := &background{attempt{edge: f.edge, Request: *q}}
	if leads, _ := b.join(); !leads {
		return nil
	}
	return func() (fill.Result, bool) {
		result := b.lead(true)
		return result, b.unadmitted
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
