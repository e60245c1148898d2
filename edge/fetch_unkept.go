package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/feature/pages"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Most of the bytes that a full cache fetches are of large objects that it would evict before their next request.
// Such a body is relayed to its one client and never gathered, so it costs no memory and leaves no garbage.

// mayGoUnkept reports whether a response that may be shared could be relayed all the same, if no more than so
// many others wait for it.
func (t *attempt) mayGoUnkept(a *request.Answer, resp *http.Response, awaited int) bool {
	fields := httpcache.Header(a.Header)
	toBeCompressed := t.Site.Compress && t.Accepted.Best() != httpcache.Identity && httpcache.Compressible(a.Status, fields) &&
		!httpcache.Has(fields, "Content-Encoding")
	return resp.StatusCode == http.StatusOK && a.Size > store.Small && !a.Sliced && !t.Ranged && t.entry == nil && !toBeCompressed &&
		!t.edge.pages.Scans(t.ID, t.Partition, fields) && t.flight.Followers() <= awaited
}

func (x *exchange) divert(a *request.Answer, resp *http.Response) (diverted, taken bool) {
	if !x.mayGoUnkept(a, resp, 0) {
		return false, false
	}
	// A response that a prefetch has left was weighed then, and one that was handed back by the holder.
	if x.unkept = x.tookOver || x.handedBack || !x.edge.admits(&x.Request, a.Size); x.unkept && !x.tookOver {
		x.Cache.Detail = string(refusedNotAdmitted)
	}
	return x.unkept, false
}

func (e *Edge) admits(q *request.Request, size int64) bool {
	admitted := e.store.Admits(q.ID, size, q.Page)
	if !admitted {
		e.unkeptSizes.Remember(q.ID, size)
	}
	return admitted
}

// wouldOnlyRelay reports whether a holder can tell, before it asks the origin, that the response will go unkept.
// If so, the request has been counted.
func (x *exchange) wouldOnlyRelay() bool {
	size := x.edge.unkeptSizes.Of(x.ID)
	return x.FromPeer && size > 0 && !x.Ranged && x.entry == nil && x.flight.Followers() == 0 &&
		!x.edge.parked.Has(x.unreadKey()) && !x.edge.admits(&x.Request, size)
}

// handBack has the entry edge ask the origin, which spares the body its hop.
func (x *exchange) handBack() step {
	x.flight.Publish(fill.Result{})
	x.handedBack = true
	x.edge.metrics.handedBack.Inc()
	x.w.Header().Set(peer.RefusedField, peer.NotAdmitted)
	x.sendHeader(http.StatusMisdirectedRequest, nil)
	return nil
}

// divert parks the response, unread, for the browser that it was fetched for, which may be waiting already.
func (p *prefetch) divert(a *request.Answer, resp *http.Response) (diverted, taken bool) {
	names, _ := httpcache.VaryNames(httpcache.Header(a.Header))
	p.parked = names == "" && len(a.Terms.Withheld) == 0 && p.mayGoUnkept(a, resp, 1) && !p.edge.admits(&p.Request, a.Size)
	if p.parked {
		p.edge.parked.Park(p.unreadKey(), fill.Run{Body: resp.Body, Began: p.Now, Response: resp, Received: a.Received})
	}
	return p.parked, p.parked
}

func (t *attempt) unreadKey() store.Key {
	return store.Key{Name: t.Name, Variant: store.Variant(t.Partition, "", t.OfferedCoding())}
}

// askForFill returns the response that a prefetch has left for the request, or else the origin's.
func (x *exchange) askForFill(req *http.Request) (*request.Answer, *http.Response, error) {
	if a, resp := x.takeOver(); a != nil {
		return a, resp, nil
	}
	sent := store.Now()
	resp, err := x.askOrigin(x.edge.life, req)
	if err != nil {
		return nil, nil, err
	}
	return request.AnswerOf(resp, sent), resp, nil
}

func (x *exchange) takeOver() (*request.Answer, *http.Response) {
	e := x.edge
	if x.Ranged || x.entry != nil || x.Demands != (httpcache.Demands{}) || httpcache.Has(x.Fields, "Authorization") {
		return nil, nil
	}
	run, parked := e.parked.Take(x.unreadKey())
	if !parked {
		return nil, nil
	}
	resp := run.Response
	a := &request.Answer{Status: resp.StatusCode, Header: resp.Header, Size: resp.ContentLength, Sent: run.Began, Received: run.Received}
	if x.Judge(a); a.Terms.Age+x.Now.Sub(run.Received) >= a.Terms.Lifetime || e.store.PurgedSince(x.Name, store.TakeTags(a.Header.Clone()), run.Began) {
		run.Body.Close()
		return nil, nil
	}
	x.Now, x.tookOver, x.Cache.Detail = run.Began, true, pages.Prefetched.Detail
	e.pages.PrefetchUsed()
	return a, resp
}
