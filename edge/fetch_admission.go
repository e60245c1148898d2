package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/feature/pages/pull"
	"github.com/covey-cdn/covey/edge/internal/fetch/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// Most of the bytes that a full cache fetches are of large objects that it would evict before their next request.
// Such a body is relayed to its one client and never gathered, so it costs no memory and leaves no garbage.

// skipsStore reports whether a response that may be shared goes to one client all the same.
func (f fetch) skipsStore(a *request.Answer, resp *http.Response) bool {
	switch {
	case f.prefetch: // Its browser may be waiting already.
		names, _ := httpcache.VaryNames(httpcache.Header(a.Header))
		f.unadmitted = names == "" && len(a.Terms.Withheld) == 0 && f.mayRelay(a, resp, 1) && !f.admits(a.Size)
	case f.waiting == nil, !f.mayRelay(a, resp, 0):
		return false
	case f.tookOver: // It was weighed when the prefetch left it.
		f.unadmitted = true
	default:
		if f.unadmitted = f.holderDeclined || !f.admits(a.Size); f.unadmitted {
			f.Cache.Detail = string(refusedNotAdmitted)
		}
	}
	return f.unadmitted
}

// mayRelay reports whether nothing needs a response's whole body, and no more than so many others wait for it.
func (f fetch) mayRelay(a *request.Answer, resp *http.Response, followers int) bool {
	fields := httpcache.Header(a.Header)
	toBeCompressed := f.Site.Compress && f.Accepted.Best() != httpcache.Identity && httpcache.Compressible(a.Status, fields) &&
		!httpcache.Has(fields, "Content-Encoding")
	return resp.StatusCode == http.StatusOK && a.Size > store.Small && !a.Sliced && !f.Ranged && f.entry == nil && !toBeCompressed &&
		!f.edge.pages.Scans(f.ID, f.Partition, fields) && f.flight.Followers() <= followers
}

func (f fetch) admits(size int64) bool {
	admitted := f.edge.store.Admits(f.ID, size, f.Page)
	if !admitted {
		f.edge.unadmitted.Put(f.ID, size)
	}
	return admitted
}

// wouldOnlyRelay reports whether a holder can tell, before it asks the origin, that the response will not be admitted.
// If so, the request has been counted.
func (f fetch) wouldOnlyRelay() bool {
	size, known := f.edge.unadmitted.Get(f.ID)
	return f.Hopped() && known && !f.Ranged && f.entry == nil && f.flight.Followers() == 0 &&
		!f.edge.parked.Has(f.parkedKey()) && !f.admits(size)
}

// park leaves a prefetched response, unread, for the browser that it was fetched for.
func (f fetch) park(a *request.Answer, resp *http.Response) {
	f.edge.parked.Park(f.parkedKey(), fill.Run{Body: resp.Body, Began: f.Now, Response: resp, Received: a.Received})
}

func (f fetch) parkedKey() store.Key {
	return store.Key{Name: f.Name, Variant: store.Variant(f.Partition, "", f.OfferedCoding())}
}

// takeOver returns the response that a prefetch has parked, if it answers the request.
func (f fetch) takeOver() (*request.Answer, *http.Response) {
	e := f.edge
	if f.Ranged || f.entry != nil || f.Demands != (httpcache.Demands{}) || httpcache.Has(f.Fields, "Authorization") {
		return nil, nil
	}
	run, parked := e.parked.Take(f.parkedKey())
	if !parked {
		return nil, nil
	}
	resp := run.Response
	a := request.AnswerOf(resp, run.Began)
	a.Received = run.Received
	if f.Judge(a); a.Terms.Age+f.Now.Sub(run.Received) >= a.Terms.Lifetime || e.store.Purges.Since(f.Name, store.TakeTags(a.Header.Clone()), run.Began) {
		run.Body.Close()
		return nil, nil
	}
	f.Now, f.tookOver, f.Cache.Detail = run.Began, true, pull.Prefetched.Detail
	e.pages.Pull.PrefetchUsed()
	return a, resp
}
