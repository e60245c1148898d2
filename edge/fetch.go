package edge

import (
	"fmt"
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/origin"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// Why a response that may be shared is not stored all the same.
const (
	refusedTooLarge httpcache.Refusal = "too-large"
	refusedTrailers httpcache.Refusal = "trailers"
	refusedUnframed httpcache.Refusal = "unframed"
	refusedNoMemory httpcache.Refusal = "no-memory"
)

// maxWhole is the largest body that is kept in one piece.
func (e *Edge) maxWhole() int64 { return int64(e.cfg.Memory) / 8 }

// fetch asks the origin for the object of the flight that x leads, and publishes the result. It ends in one of
// four ways: with an error; with a response for x alone; with x.entry to deliver; or with none of them, when x
// has learned to ask differently and should start over.
func (x *exchange) fetch() (result fill.Result, unshared *http.Response) {
	defer func() { x.flight.Publish(result) }()
	result.Err = fill.ErrAbandoned // Only a panic leaves this standing.

	req := x.fillRequest()
	validating := httpcache.IsConditional(httpcache.Header(req.Header))
	x.flight.Credentials.Store(x.credentials())
	a, resp, err := x.takeOverOrAsk(req)
	if err != nil {
		if x.w == nil {
			err = fmt.Errorf("%w: %w", fill.ErrAbandoned, err) // Clients who have joined ask for themselves.
		}
		return fill.Result{Err: err}, nil
	}
	switch {
	case a.status == http.StatusNotModified && validating:
		resp.Body.Close()
		return x.confirmed(a), nil
	case httpcache.IsError(a.status) && x.coversError(a.status):
		return fill.Result{Status: a.status, Audience: x.audience()}, resp
	case x.ranged && isPartial(resp):
		return x.takePartial(a, resp)
	}
	result, taken := x.take(a, resp, httpcache.Span{Length: a.size})
	if !taken {
		unshared = resp
	}
	return result, unshared
}

// askForFill does not end when this client leaves, since others depend on it.
func (x *exchange) askForFill(req *http.Request) (*answer, *http.Response, error) {
	ctx, sent := x.edge.life, store.Now()
	if x.w == nil {
		ctx = origin.InBackground(ctx)
	}
	resp, err := x.askOrigin(ctx, req)
	if err != nil {
		return nil, nil, err
	}
	return &answer{status: resp.StatusCode, header: resp.Header, size: resp.ContentLength, sent: sent, received: store.Now()}, resp, nil
}

// sharedRequest is the client's request made to stand for everyone's.
func (x *exchange) sharedRequest() *http.Request {
	req := x.originRequest()
	httpcache.DropConditions(req.Header)
	req.Header.Set("Accept-Encoding", x.offeredCoding().String())
	return req
}

// fillRequest is sharedRequest with the stored validators, and with the client's range.
func (x *exchange) fillRequest() *http.Request {
	req := x.sharedRequest()
	if x.entry != nil && !x.unconditional {
		httpcache.AddValidators(req.Header, originalHead(x.entry))
	}
	if x.ranged {
		req.Header["Range"], req.Header["If-Range"] = x.r.Header["Range"], x.r.Header["If-Range"]
	}
	return req
}

// offeredCoding is what a fill asks for. Gzip stands in for every coding, so that one fetch serves all clients,
// and a response that proves private can still go to this one as it is.
func (q *request) offeredCoding() httpcache.Coding {
	if q.accepted[httpcache.Gzip] > 0 {
		return httpcache.Gzip
	}
	return httpcache.Identity
}

// assess judges an answer, and decides in which form its body would be stored.
func (x *exchange) assess(a *answer, resp *http.Response) httpcache.Refusal {
	x.judge(a)
	a.sliced = x.edge.shouldSlice(a, resp.StatusCode == http.StatusPartialContent)
	switch {
	case x.prefetching && a.status != http.StatusOK:
		return httpcache.RefusedStatus
	case a.terms.Refusal != "":
		return a.terms.Refusal
	case len(resp.Trailer) > 0:
		return refusedTrailers
	case resp.ContentLength < 0 && len(resp.TransferEncoding) == 0 && x.method == http.MethodGet:
		// The body ends where the connection does, so an origin's death would look like success.
		return refusedUnframed
	case !a.sliced && a.size > x.edge.maxWhole():
		return refusedTooLarge
	}
	return ""
}

// take gives the flight a response whose body is the given span of the object, if that may be shared.
func (x *exchange) take(a *answer, resp *http.Response, span httpcache.Span) (result fill.Result, taken bool) {
	if refusal := x.assess(a, resp); refusal != "" {
		return x.decline(a, refusal), false
	}
	if x.notWorthKeeping(a, resp) {
		return fill.Result{}, x.prefetching && x.leaveForBrowser(a, resp)
	}
	e, draft, page := x.edge, x.draft(a), x.page
	result = fill.Result{Entry: draft, Status: resp.StatusCode}
	if a.sliced {
		e.parked.Park(e.sliceKey(draft, span.Start), x.newRun(draft, resp.Body, span, x.now))
		result.Entry = e.keep(draft, page)
	} else {
		keep := func(body []byte) *store.Entry {
			whole := withBody(draft, body)
			whole.Cost = store.Now().Sub(a.sent)
			return e.keep(whole, page)
		}
		if x.streaming = x.flight.Stream(result, fill.Source{Body: resp.Body, Size: a.size, Limit: e.maxWhole(), Keep: keep}); !x.streaming {
			return x.decline(a, refusedNoMemory), false
		}
	}
	x.accept(a, result.Entry, outcomeMiss)
	x.cache.Stored = true
	return result, true
}

// accept makes a shared entry the leader's response, with the fields that only the leader may see.
func (x *exchange) accept(a *answer, entry *store.Entry, o outcome) {
	x.entry, x.outcome = entry, o
	for _, name := range a.terms.Withheld {
		if lines := a.header[name]; len(lines) > 0 {
			if x.own == nil {
				x.own = make(http.Header)
			}
			x.own[name] = lines
		}
	}
}

// decline draws the consequences of a response that is not shared.
func (x *exchange) decline(a *answer, refusal httpcache.Refusal) fill.Result {
	x.outcome, x.cache.Detail = outcomePass, string(refusal)
	if lasting := a.status < http.StatusInternalServerError && refusal != httpcache.RefusedStatus; lasting {
		if refusal != refusedNoMemory && !httpcache.IsTransient(a.status) {
			x.rememberUncacheable(a.received)
		}
		// What the origin tells one user, or holds against one request, says nothing about the copy for the others.
		anonymous := !httpcache.Has(x.fields, "Authorization") && !httpcache.Has(x.selecting(), "Cookie")
		aboutObject := a.status < http.StatusBadRequest || a.status == http.StatusNotFound || a.status == http.StatusGone
		if x.entry != nil && anonymous && aboutObject {
			x.edge.discard(x.entry)
		}
	}
	return fill.Result{Status: a.status, Audience: x.audience()}
}

// keep stores a response in place of the codings made from its predecessor. It returns an entry to serve, even
// if the store would not have it.
func (e *Edge) keep(draft *store.Entry, page uint64) *store.Entry {
	stored, err := e.store.Put(draft, page)
	if err != nil {
		stored = draft
	}
	e.learnFromStored(stored)
	for _, other := range e.store.Variants(draft.Name, nil) {
		outdated := other.Variant == draft.Variant || areSiblings(other, draft) && (has(other, flagRecodable) || has(draft, flagRecodable))
		if outdated && other.FetchBegan < draft.FetchBegan {
			e.store.Remove(other)
		}
	}
	return stored
}

// discard removes a stored response in all its codings.
func (e *Edge) discard(entry *store.Entry) {
	for _, other := range e.store.LoadVariants(entry.Name, nil) {
		if (other.Variant == entry.Variant || areSiblings(other, entry)) && other.FetchBegan <= entry.FetchBegan {
			e.store.Remove(other)
		}
	}
}
