package edge

import (
	"maps"
	"net/http"
	"strconv"

	"github.com/covey-cdn/covey/edge/internal/cluster/peer"
	"github.com/covey-cdn/covey/edge/internal/httpcache"
	"github.com/covey-cdn/covey/edge/internal/request"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
)

// The edge's own fields are written here, for the steps and for a connection's loop alike.

// describeStored adds to a stored response's fields those that depend on when, and to whom, it is sent.
func describeStored(h request.Header, q *request.Request, r *request.Result, entry *store.Entry) {
	now := q.Now
	if !r.Cache.Hit {
		now = store.Now()
	}
	elapsed := now.Sub(entry.Birth)
	if r.Cache.HasTTL && r.Cache.TTL < 0 { // A cache downstream must not take a soft-purged copy for fresh.
		elapsed = max(elapsed, entry.Lifetime())
	}
	// Age implies that the origin did not just say this (RFC 9111 §5.1).
	if age := httpcache.AgeSeconds(elapsed); r.Cache.Hit || age > 0 && !httpcache.Has(h, "Age") {
		h.AddBytes("Age", strconv.AppendInt(h.Buffer(), age, 10))
	}
	if q.ForRegion() {
		request.DescribeForRegion(h, entry, elapsed, r.Cache.Hit || r.Cache.Collapsed)
	} else {
		q.SetBrowserTTL(h)
	}
}

// finishHeader makes the last changes to the header of any response.
func (e *Edge) finishHeader(h request.Header, q *request.Request, r *request.Result) {
	earlier, relayed := h.Field("Cache-Status")
	members := h.Buffer()
	if relayed {
		members = append(append(members, earlier...), ", "...)
		h.Del("Cache-Status")
	}
	h.AddBytes("Cache-Status", r.AppendStatus(members, e.cacheName))
	if home := e.pages.AltSvc(q); home != "" {
		h.Del("Alt-Svc")
		h.Add("Alt-Svc", home)
	}
	if q.FromPeer {
		return
	}
	// It goes on only to another CDN, which without it would store what the origin has forbidden.
	if httpcache.Has(h, httpcache.SurrogateControl) && !q.Included && !httpcache.Has(q.Fields, "Cdn-Loop") {
		h.Del(httpcache.SurrogateControl)
	}
	if q.Rule != nil && len(q.Rule.RemoveHeaders)+len(q.Rule.SetHeaders) > 0 {
		q.Rewrite(h)
	}
}

// entryHeader sets x.entry's fields in the response's header, and returns that.
func (x *exchange) entryHeader() http.Header {
	h := x.w.Header()
	x.entry.Head.CopyTo(h)
	maps.Copy(h, x.own)
	x.header.Header = httpcache.Header(h)
	describeStored(&x.header, &x.Request, &x.Result, x.entry)
	return h
}

// setRequestID tells a client under which ID its request went to the origin. Another edge hears that in the account,
// since it may keep a copy of the response.
func (d *downstream) setRequestID(h http.Header) {
	if delete(h, request.IDField); d.result.Upstream.RequestID != "" && !d.request.FromPeer {
		h[request.IDField] = []string{d.result.Upstream.RequestID}
	}
}

// sendHeader finishes the response's header, and sends it.
func (x *exchange) sendHeader(status int) {
	h := x.w.Header()
	if x.Outcome != request.Redirected && x.OwnsRedirect(status) {
		x.RestoreQuery(h)
	}
	x.setRequestID(h)
	x.header.Header = httpcache.Header(h)
	x.edge.finishHeader(&x.header, &x.Request, &x.Result)
	if x.FromPeer && x.Outcome != request.Hit {
		h.Set(peer.AccountField, x.Account())
	}
	if _, typed := h["Content-Type"]; !typed {
		h["Content-Type"] = nil // Otherwise the server would guess one.
	}
	x.Status = status
	x.w.WriteHeader(status)
}
