package edge

import (
	"net/http"

	"github.com/covey-cdn/covey/edge/internal/fill"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/store"
)

// Most of the bytes that a full cache fetches are of large objects that it would evict before their next request.
// Such a body is relayed to its one client and never gathered, so it costs no memory and leaves no garbage.

const refusedNotAdmitted httpcache.Refusal = "not-admitted"

// notWorthKeeping reports whether a response that may be shared is to be relayed all the same.
func (x *exchange) notWorthKeeping(a *answer, resp *http.Response) bool {
	fields, awaited := httpcache.Header(a.header), 0
	if x.prefetching {
		if names, _ := httpcache.VaryNames(fields); names != "" || len(a.terms.Withheld) > 0 {
			return false
		}
		awaited++ // by the browser that it is for
	} else if x.w == nil {
		return false
	}
	toBeCompressed := x.site.Compress && x.accepted.Best() != httpcache.Identity && httpcache.Compressible(a.status, fields) &&
		!httpcache.Has(fields, "Content-Encoding")
	if resp.StatusCode != http.StatusOK || a.size <= smallObject || a.sliced || x.ranged || x.entry != nil || toBeCompressed ||
		syntaxOf(fields) != notScanned || x.flight.Followers() > awaited {
		return false
	}
	// A response that a prefetch has left was weighed then.
	if x.unkept = x.tookOver || !x.edge.store.Admits(x.id, a.size, x.page); x.unkept && !x.tookOver {
		x.cache.Detail = string(refusedNotAdmitted)
	}
	return x.unkept
}

func (x *exchange) unreadKey() store.Key {
	return store.Key{Name: x.name, Variant: variantFor(x.partition, "", x.offeredCoding())}
}

// leaveForBrowser parks a prefetch's response, unread, for the request that it was made for.
func (x *exchange) leaveForBrowser(a *answer, resp *http.Response) bool {
	x.edge.parked.Park(x.unreadKey(), fill.Run{Body: resp.Body, Began: x.now, Response: resp, Received: a.received})
	return true
}

// takeOverOrAsk returns the response that a prefetch has left for a request, or else the origin's.
func (x *exchange) takeOverOrAsk(req *http.Request) (*answer, *http.Response, error) {
	e := x.edge
	if x.w == nil || x.ranged || x.entry != nil || x.demands != (httpcache.Demands{}) || httpcache.Has(x.fields, "Authorization") {
		return x.askForFill(req)
	}
	run, parked := e.parked.Take(x.unreadKey())
	if !parked {
		return x.askForFill(req)
	}
	resp := run.Response
	a := &answer{status: resp.StatusCode, header: resp.Header, size: resp.ContentLength, sent: run.Began, received: run.Received}
	if x.judge(a); a.terms.Age+x.now.Sub(run.Received) >= a.terms.Lifetime || e.store.PurgedSince(x.name, takeTags(a.header.Clone()), run.Began) {
		run.Body.Close()
		return x.askForFill(req)
	}
	x.now, x.tookOver, x.cache.Detail = run.Began, true, prefetchedStatus.Detail
	e.pages.prefetches.used.Inc()
	return a, resp, nil
}
