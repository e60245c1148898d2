package edge

import (
	"fmt"
	"net/http"
	"runtime/debug"
	"strings"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// background is a fetch that no client waits for, though clients may join its flight.
type background struct{ attempt }

func (b *background) trusts(int) bool { return true }
func (b *background) divert(*request.Answer, *http.Response) (diverted, taken bool) {
	return false, false
}

func (b *background) askForFill(req *http.Request) (*request.Answer, *http.Response, error) {
	sent := store.Now()
	resp, err := b.edge.askOrigin(origin.InBackground(b.edge.life), &b.Request, req)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", fill.ErrAbandoned, err) // Clients who have joined ask for themselves.
	}
	return request.AnswerOf(resp, sent), resp, nil
}

// join starts a flight, unless there is one. A leader must call lead.
func (b *background) join() (leads bool, err error) {
	if b.flight, leads, err = b.edge.fills.Join(b.flightKey(), b.Now, b.joinable); !leads {
		b.leaveFlight()
		b.held.Release()
	}
	return leads, err
}

// lead leads b.flight to its end. The caller must release the result's entry.
func (b *background) lead(by sponsor) (result fill.Result) {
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
	result, unshared := fetch{&b.attempt, by}.run()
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

// prefetch is a background fetch in a browser's stead.
type prefetch struct {
	background
	parked bool
}

// trusts only success: how the origin turns a prefetch away says nothing of how it would treat the browser.
func (p *prefetch) trusts(status int) bool { return status == http.StatusOK }

// backgroundFetcher is all that packages pages and renew can ask of the edge.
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
		result := b.lead(b)
		result.Entry.Release()
		return result
	}, nil
}

func (f backgroundFetcher) Prefetch(q *request.Request) func() (fill.Result, bool) {
	p := &prefetch{background: background{attempt{edge: f.edge, Request: *q}}}
	if leads, _ := p.join(); !leads {
		return nil
	}
	return func() (fill.Result, bool) {
		result := p.lead(p)
		return result, p.parked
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
