package edge

import (
	"fmt"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/fetch/origin"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/arena"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Why a response that may be shared is not stored all the same.
const (
	refusedTooLarge    httpcache.Refusal = "too-large"
	refusedTrailers    httpcache.Refusal = "trailers"
	refusedUnframed    httpcache.Refusal = "unframed"
	refusedDelegated   httpcache.Refusal = "promised"
	refusedNoMemory    httpcache.Refusal = "no-memory"
	refusedNotAdmitted httpcache.Refusal = request.NotAdmitted
)

// A fetch asks the origin for the object of the flight that an attempt leads, and takes the response into the cache.
type fetch struct {
	*attempt
	// prefetch is set for a fetch in a browser's stead.
	prefetch bool
}

func (t *attempt) fetch() fetch { return fetch{attempt: t} }

// run publishes its result. It ends in one of four ways: with an error; with a response for the leader alone; with
// f.entry to deliver; or with none of them, when it has learned to ask differently and should start over.
func (f fetch) run() (result fill.Result, unshared *http.Response) {
	defer func() { f.flight.Publish(result) }()
	result.Err = fill.ErrAbandoned // Only a panic leaves this standing.

	f.claim = f.edge.cluster.Writes.Claim(f.Name, f.entry != nil)
	defer f.endClaim()
	req := f.fillRequest()
	validating := httpcache.IsConditional(httpcache.Header(req.Header))
	f.flight.Credentials.Store(f.credentials())
	a, resp, err := f.ask(req)
	if err != nil {
		return fill.Result{Err: err}, nil
	}
	switch {
	case a.Status == http.StatusNotModified && validating:
		resp.Body.Close()
		return f.confirmed(a), nil
	case httpcache.IsError(a.Status) && f.coversError(a.Status):
		return fill.Result{Status: a.Status, Audience: f.Audience()}, resp
	case f.Ranged && isPartial(resp):
		return f.takePartial(a, resp)
	}
	result, taken := f.take(a, resp, httpcache.Span{Length: a.Size})
	if !taken {
		unshared = resp
	}
	return result, unshared
}

// ask returns the response that a prefetch has left for the request, or else a new one. It does not end when a client
// leaves, since others depend on it.
func (f fetch) ask(req *http.Request) (*request.Answer, *http.Response, error) {
	ctx := f.edge.life
	if f.waiting == nil {
		ctx = origin.InBackground(ctx)
	} else if a, resp := f.takeOver(); a != nil {
		return a, resp, nil
	}
	sent := store.Now()
	resp, err := f.edge.askUpstream(ctx, &f.Request, req, f.waiting)
	switch {
	case err == nil:
		return request.AnswerOf(resp, sent), resp, nil
	case f.waiting == nil:
		err = fmt.Errorf("%w: %w", fill.ErrAbandoned, err) // Clients who have joined ask for themselves.
	}
	return nil, nil, err
}

func (f fetch) endClaim() {
	if f.claim != nil {
		f.claim.End()
		f.claim = nil
	}
}

// fillRequest is SharedRequest with the stored validators, and with the client's range.
func (f fetch) fillRequest() *http.Request {
	req := f.SharedRequest()
	if f.entry != nil && !f.unconditional {
		httpcache.AddValidators(req.Header, f.entry.OriginalHead())
	}
	if f.Ranged {
		req.Header["Range"], req.Header["If-Range"] = f.Header()["Range"], f.Header()["If-Range"]
	}
	return req
}

// assess judges an answer, and decides in which form its body would be stored.
func (f fetch) assess(a *request.Answer, resp *http.Response) httpcache.Refusal {
	f.Judge(a)
	a.Sliced = f.edge.slicer.ShouldSlice(a, resp.StatusCode == http.StatusPartialContent)
	switch {
	case f.prefetch && a.Status != http.StatusOK:
		// How the origin turns a prefetch away says nothing of how it would treat the browser.
		return httpcache.RefusedStatus
	case a.Terms.Refusal != "":
		return a.Terms.Refusal
	case len(resp.Trailer) > 0:
		return refusedTrailers
	case isUnframed(resp) && f.Method == http.MethodGet:
		return refusedUnframed
	case !a.Sliced && a.Size > store.MaxWhole(int64(f.edge.cfg.Memory)):
		return refusedTooLarge
	}
	return ""
}

// isUnframed is true if a body ends where the connection does, so that an origin's death would look like success.
func isUnframed(resp *http.Response) bool {
	return resp.ContentLength < 0 && len(resp.TransferEncoding) == 0
}

// take gives the flight a response whose body is the given span of the object, if that may be shared.
func (f fetch) take(a *request.Answer, resp *http.Response, span httpcache.Span) (result fill.Result, taken bool) {
	if refusal := f.assess(a, resp); refusal != "" {
		return f.decline(a, refusal), false
	}
	if !f.claim.Share() {
		return f.decline(a, refusedDelegated), false
	}
	if f.skipsStore(a, resp) {
		if f.prefetch {
			f.park(a, resp)
		}
		return fill.Result{}, f.prefetch
	}
	e, draft, page := f.edge, f.Draft(a), f.Page
	result = fill.Result{Entry: draft, Status: resp.StatusCode}
	if a.Sliced {
		e.slicer.Park(&f.Request, draft, resp.Body, span)
		result.Entry = e.keep(draft, page)
	} else {
		keep := func(body *arena.Buffer) *store.Entry {
			whole := draft.WithBody(body)
			whole.Cost = store.Now().Sub(a.Sent)
			return e.keep(whole, page)
		}
		source := fill.Source{Body: resp.Body, Size: a.Size, Limit: store.MaxWhole(int64(e.cfg.Memory)), Keep: keep, Ended: f.claim.End}
		if f.streaming = f.flight.Stream(result, source); !f.streaming {
			return f.decline(a, refusedNoMemory), false
		}
		f.claim = nil // The flight ends it.
	}
	f.accept(a, result.Entry, request.Miss)
	f.Cache.Stored = true
	return result, true
}

// accept makes a shared entry the leader's response, with the fields that only the leader may see.
func (f fetch) accept(a *request.Answer, entry *store.Entry, o request.Outcome) {
	f.entry, f.Outcome = entry, o
	for _, name := range a.Terms.Withheld {
		if lines := a.Header[name]; len(lines) > 0 {
			if f.own == nil {
				f.own = make(http.Header)
			}
			f.own[name] = lines
		}
	}
}

// decline draws the consequences of a response that is not shared.
func (f fetch) decline(a *request.Answer, refusal httpcache.Refusal) fill.Result {
	f.Outcome, f.Cache.Detail = request.Pass, string(refusal)
	if lasting := a.Status < http.StatusInternalServerError && refusal != httpcache.RefusedStatus && refusal != refusedDelegated; lasting {
		if refusal != refusedNoMemory && !httpcache.IsTransient(a.Status) {
			f.rememberUncacheable(a.Received)
		}
		// What the origin tells one user, or holds against one request, says nothing about the copy for the others.
		anonymous := !httpcache.Has(f.Fields, "Authorization") && !httpcache.Has(f.Selecting(), "Cookie")
		aboutObject := a.Status < http.StatusBadRequest || a.Status == http.StatusNotFound || a.Status == http.StatusGone
		if f.entry != nil && anonymous && aboutObject {
			f.edge.store.Discard(f.entry)
		}
	}
	return fill.Result{Status: a.Status, Audience: f.Audience()}
}

// keep stores a response in place of the codings made from its predecessor. It returns an entry to serve, even
// if the store would not have it, for which the caller's reference to the draft stands.
func (e *Edge) keep(draft *store.Entry, page uint64) *store.Entry {
	stored, err := e.store.Put(draft, page)
	if err != nil {
		stored = draft
	}
	e.pages.Stored(stored)
	variants := e.store.LoadVariants(draft.Name)
	defer variants.Release()
	for _, other := range variants {
		outdated := other.Variant == draft.Variant || other.IsSibling(draft) && (other.Has(store.Recodable) || draft.Has(store.Recodable))
		if outdated && other.FetchBegan < draft.FetchBegan {
			e.store.Remove(other)
		}
	}
	return stored
}
